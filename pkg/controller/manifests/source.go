package manifests

import (
	"context"
	"fmt"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"k8s.io/apiserver/pkg/admission"
	"k8s.io/apiserver/pkg/authorization/authorizer"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/store"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

const annotation = tenancyv1alpha1.ManifestsAnnotationKey

// sourceOf returns the ConfigMap that the annotations of a type in this cluster
// name, and whether they name one in the right form.
func sourceOf(cluster logicalcluster.Name, annotations map[string]string) (keyspace.Ref, bool) {
	namespace, name, _ := strings.Cut(annotations[annotation], "/")
	ok := len(validation.IsDNS1123Label(namespace)) == 0 && len(validation.IsDNS1123Subdomain(name)) == 0
	return keyspace.Ref{Cluster: cluster, Namespace: namespace, Name: name}, ok
}

// Needs is the replica.Rule.Needs of WorkspaceTypes: a type's ConfigMap goes wherever the type does.
func Needs(backend *store.Backend, configMaps keyspace.Location) func(store.Entry) []keyspace.Key {
	return func(entry store.Entry) []keyspace.Key {
		meta, err := backend.Metadata(context.Background(), entry.Key, entry.Value)
		if err != nil {
			return nil
		}
		if source, named := sourceOf(entry.Cluster, meta.Annotations); named {
			return []keyspace.Key{{Location: configMaps, Ref: source}}
		}
		return nil
	}
}

// NewAdmission checks the annotation on WorkspaceTypes. The server reads the
// ConfigMap with its own rights and shows what is in it, so whoever names one must
// be able to read it already.
func NewAdmission(a authorizer.Authorizer) admission.ValidationInterface {
	return plugin{Handler: admission.NewHandler(admission.Create, admission.Update), authorizer: a}
}

type plugin struct {
	*admission.Handler
	authorizer authorizer.Authorizer
}

func (p plugin) Validate(ctx context.Context, a admission.Attributes, _ admission.ObjectInterfaces) error {
	t, isType := a.GetObject().(*tenancyv1alpha1.WorkspaceType)
	if !isType {
		return nil
	}
	value, set := t.Annotations[annotation]
	if old, _ := a.GetOldObject().(*tenancyv1alpha1.WorkspaceType); !set || (old != nil && value != "" && old.Annotations[annotation] == value) {
		return nil
	}
	source, ok := sourceOf(logicalcluster.From(t), t.Annotations)
	if !ok {
		return apierrors.NewInvalid(tenancyv1alpha1.Kind("WorkspaceType"), t.Name, field.ErrorList{field.Invalid(
			field.NewPath("metadata", "annotations").Key(annotation), value, "must name a ConfigMap in this workspace as <namespace>/<name>, such as default/team")})
	}
	decision, _, err := p.authorizer.Authorize(ctx, authorizer.AttributesRecord{
		User: a.GetUserInfo(), Verb: "get", ResourceRequest: true, APIVersion: "v1", Resource: "configmaps", Namespace: source.Namespace, Name: source.Name,
	})
	if decision == authorizer.DecisionAllow || err != nil {
		return err
	}
	return admission.NewForbidden(a, fmt.Errorf("user %q cannot get the ConfigMap %s, and so cannot name it in the annotation %s", a.GetUserInfo().GetName(), value, annotation))
}
