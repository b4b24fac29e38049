package environments

import (
	"context"
	"errors"
	"net/http"
	"slices"

	"github.com/kcp-dev/logicalcluster/v3"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apiserver/pkg/endpoints/handlers/negotiation"
	"k8s.io/apiserver/pkg/endpoints/handlers/responsewriters"
	"k8s.io/apiserver/pkg/endpoints/request"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/tree"
	"arbor.dev/arbor/pkg/workspacetype"
	api "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

var (
	organizationType = workspacetype.InRoot(tenancyv1alpha1.OrganizationWorkspaceTypeName)
	homeType         = workspacetype.InRoot(tenancyv1alpha1.HomeWorkspaceTypeName)
)

func (v *View) serveContext(w http.ResponseWriter, req *http.Request, cluster *tree.Cluster, info *request.RequestInfo) error {
	ctx := req.Context()
	env, err := v.Environments.Get(ctx, keyspace.Ref{Cluster: cluster.Name, Namespace: info.Namespace, Name: info.Name})
	if err != nil {
		return err
	}
	answer := &api.EnvironmentContext{
		ObjectMeta:   metav1.ObjectMeta{Name: env.Name, Namespace: env.Namespace, UID: env.UID, Generation: env.Generation},
		Path:         cluster.Path.String(),
		Organization: api.DefaultOrganization,
	}
	v.SyncCopies(ctx)
	organization, err := v.organizationOf(ctx, cluster.Path)
	if err != nil {
		return err
	}
	if !organization.Empty() {
		answer.Organization, answer.OrganizationPath = organization.Base(), organization.String()
	}
	if ref := env.Spec.TemplateRef; ref != nil {
		chain, err := v.Catalog.Chain(ctx, cluster.Name, env.Namespace)
		if err != nil {
			return err
		}
		if t := chain.Get(*ref); t != nil {
			answer.TemplatePath, answer.Template = t.Path, t.DeepCopy()
		}
	}
	responsewriters.WriteObjectNegotiated(v.Serializer, negotiation.DefaultEndpointRestrictions, api.SchemeGroupVersion, w, req, http.StatusOK, answer, false)
	return nil
}

// organizationOf returns an empty path for none. It fails while an ancestor's
// shard is down: a guess would open the pod to the wrong peers.
func (v *View) organizationOf(ctx context.Context, path logicalcluster.Path) (none logicalcluster.Path, err error) {
	for ; tree.Depth(path) > 1; path, _ = path.Parent() {
		cluster := v.Directory.Resolve(path)
		if cluster == nil {
			if cluster, err = v.Locator.Current(ctx, path); err != nil {
				return none, err
			}
		}
		if cluster == nil {
			continue
		}
		if cluster.Type == homeType {
			// Only buckets lie above a home.
			break
		}
		if is, err := v.isOrganization(ctx, cluster.Type); is || err != nil {
			return path, err
		}
	}
	return none, nil
}

// isOrganization counts a type as every type that it extends.
func (v *View) isOrganization(ctx context.Context, ref workspacetype.Reference) (bool, error) {
	if ref == organizationType {
		return true, nil
	}
	t, err := v.Types.Find(ctx, ref)
	if t == nil {
		return false, err
	}
	lineage, err := workspacetype.LineageOf(t, v.Types.Finder(ctx))
	if broken := (*workspacetype.RuleError)(nil); errors.As(err, &broken) {
		return false, nil
	}
	return slices.ContainsFunc(lineage, func(t *workspacetype.Type) bool { return t.Reference == organizationType }), err
}
