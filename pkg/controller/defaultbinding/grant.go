package defaultbinding

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apiserver/pkg/endpoints/request"

	"arbor.dev/arbor/pkg/identity"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/sharing"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
	"arbor.dev/arbor/staging/multicluster"
)

// grantsAnnotation holds a type's grants as JSON. Whatever a client sends in it is replaced.
const grantsAnnotation = "internal.tenancy.kcp.io/default-api-bindings"

// grant records who added one of a type's default bindings, and which workspace its
// path named then. A workspace that is made later at that path gets no consumers by it.
type grant struct {
	tenancyv1alpha1.APIExportReference `json:",inline"`

	Cluster logicalcluster.Name         `json:"cluster"`
	Author  *corev1alpha1.OwnerUserInfo `json:"author"`
}

func (g grant) export() keyspace.Ref { return keyspace.Ref{Cluster: g.Cluster, Name: g.Export} }

// grantsOf is empty for an annotation that the server did not write.
func grantsOf(annotations map[string]string) (grants []grant) {
	if json.Unmarshal([]byte(annotations[grantsAnnotation]), &grants) != nil {
		return nil
	}
	return slices.DeleteFunc(grants, func(g grant) bool { return g.Author == nil })
}

// AdmitType lets a client add to a valid type's defaultAPIBindings only the exports that they may bind.
func AdmitType(ctx context.Context, service *sharing.Service, t, old *tenancyv1alpha1.WorkspaceType) error {
	delete(t.Annotations, grantsAnnotation)
	if len(t.Spec.DefaultAPIBindings) == 0 {
		return nil
	}
	cluster, ok := multicluster.ClusterFrom(ctx)
	author, known := request.UserFrom(ctx)
	if !ok || !known {
		return multicluster.ErrNoCluster
	}
	had := grantsOf(old.Annotations)
	var grants []grant
	for i, ref := range t.Spec.DefaultAPIBindings {
		if j := slices.IndexFunc(had, func(g grant) bool { return g.APIExportReference == ref }); j >= 0 {
			grants = append(grants, had[j])
			continue
		}
		export, refusal, err := service.Bindable(ctx, author, cluster, ref.Path, ref.Export)
		if err != nil {
			return err
		}
		if refusal != nil {
			return apierrors.NewForbidden(tenancyv1alpha1.Resource("workspacetypes"), t.Name, fmt.Errorf("spec.defaultAPIBindings[%d]: %w", i, refusal))
		}
		grants = append(grants, grant{APIExportReference: ref, Cluster: export.Cluster, Author: identity.Record(author)})
	}
	text, err := json.Marshal(grants)
	metav1.SetMetaDataAnnotation(&t.ObjectMeta, grantsAnnotation, string(text))
	return err
}
