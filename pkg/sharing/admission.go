package sharing

import (
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"k8s.io/apiserver/pkg/authentication/user"
	"k8s.io/apiserver/pkg/authorization/authorizer"
	"k8s.io/apiserver/pkg/endpoints/request"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry/apis"
	apisv1alpha2 "arbor.dev/arbor/sdk/apis/apis/v1alpha2"
	"arbor.dev/arbor/staging/multicluster"
)

// MaxBindings bounds a workspace. Concurrent requests may each pass it by one.
const MaxBindings = 200

func invalid(kind, name string, errs field.ErrorList) error {
	if len(errs) == 0 {
		return nil
	}
	return apierrors.NewInvalid(apisv1alpha2.Kind(kind), name, errs)
}

// origin is where a request is made, and by whom.
func origin(ctx context.Context) (logicalcluster.Name, user.Info, error) {
	cluster, ok := multicluster.ClusterFrom(ctx)
	u, known := request.UserFrom(ctx)
	if !ok || !known {
		return "", nil, multicluster.ErrNoCluster
	}
	return cluster, u, nil
}

// MayBind asks an export's workspace whether a user has the verb bind on it.
func (s *Service) MayBind(ctx context.Context, u user.Info, export keyspace.Ref) (bool, error) {
	return s.Authorizer.Allowed(ctx, export.Cluster, authorizer.AttributesRecord{
		User: u, Verb: "bind", ResourceRequest: true,
		APIGroup: apisv1alpha2.GroupName, APIVersion: apisv1alpha2.SchemeGroupVersion.Version, Resource: s.Stores.Exports.Location.Resource, Name: export.Name,
	})
}

// Bindable resolves a reference that is made in a cluster, for a user who may bind
// the export, which need not exist yet. The refusal is the same whatever exists.
func (s *Service) Bindable(ctx context.Context, u user.Info, from logicalcluster.Name, path, name string) (export keyspace.Ref, refusal, err error) {
	s.SyncCopies(ctx)
	provider := s.Directory.Get(from)
	if path != "" {
		if provider = s.Directory.Resolve(logicalcluster.NewPath(path)); provider == nil {
			// It may be on another shard and export nothing yet. An error would tell that it exists.
			provider, _ = s.Locate(ctx, logicalcluster.NewPath(path))
		}
	}
	if provider != nil {
		export = keyspace.Ref{Cluster: provider.Name, Name: name}
		if allowed, err := s.MayBind(ctx, u, export); allowed || err != nil {
			return export, nil, err
		}
	}
	return export, fmt.Errorf("user %q cannot bind the APIExport %s: its workspace does not exist, or does not grant them the verb \"bind\" on it",
		u.GetName(), apis.Qualified(path, name)), nil
}

// CreateBinding admits a client's new binding, and ties it to the workspace that its path names now.
func (s *Service) CreateBinding(ctx context.Context, b *apis.Binding) error {
	if err := s.UpdateBinding(ctx, b, &apis.Binding{}); err != nil {
		return err
	}
	cluster, u, err := origin(ctx)
	if err != nil {
		return err
	}
	export, refusal, err := s.Bindable(ctx, u, cluster, b.Spec.Reference.Export.Path, b.Spec.Reference.Export.Name)
	if n := len(s.Index.Consumers(cluster)); n >= MaxBindings {
		refusal = fmt.Errorf("the workspace has %d bindings, which is the limit; delete some, or use another workspace", n)
	}
	switch {
	case err != nil:
		return err
	case refusal != nil:
		return apierrors.NewForbidden(s.Stores.Bindings.Location.GroupResource, b.Name, refusal)
	}
	return s.Prepare(ctx, cluster, b, export.Cluster)
}

// Prepare gives a binding that is about to be created its first status, so that its creation reserves its names.
func (s *Service) Prepare(ctx context.Context, cluster logicalcluster.Name, b *apis.Binding, provider logicalcluster.Name) error {
	ws, err := s.workspace(ctx, cluster)
	if err != nil {
		return err
	}
	b.Status = status{APIExportClusterName: provider.String()}
	b.Status, err = s.next(ctx, cluster, ws, &bound{Binding: b, revision: math.MaxInt64})
	return err
}

// UpdateBinding admits a client's change to a binding. Accepting a claim grants
// rights, and as in RBAC nobody can grant what they do not hold.
func (s *Service) UpdateBinding(ctx context.Context, b, old *apis.Binding) error {
	if err := invalid("APIBinding", b.Name, apis.ValidateBindingSpec(&b.Spec)); err != nil {
		return err
	}
	cluster, u, err := origin(ctx)
	if err != nil {
		return err
	}
	for _, claim := range b.Spec.PermissionClaims {
		if claim.State != apisv1alpha2.ClaimAccepted {
			continue
		}
		var had []string
		for _, before := range old.Spec.PermissionClaims {
			if before.State == claim.State && before.EqualGRI(claim.PermissionClaim) && (before.Selector.MatchAll || equality.Semantic.DeepEqual(before.Selector, claim.Selector)) {
				had = apis.VerbsOf(before.PermissionClaim)
			}
		}
		for _, verb := range apis.VerbsOf(claim.PermissionClaim) {
			if slices.Contains(had, verb) {
				continue
			}
			allowed, err := s.Authorizer.Allowed(ctx, cluster, authorizer.AttributesRecord{
				User: u, Verb: verb, ResourceRequest: true, APIGroup: claim.Group, APIVersion: "*", Resource: claim.Resource,
			})
			if err != nil {
				return err
			}
			if !allowed {
				return apierrors.NewForbidden(s.Stores.Bindings.Location.GroupResource, b.Name, fmt.Errorf(
					"user %q cannot %s %s throughout this workspace, and so cannot accept a claim to do so", u.GetName(), verb, claim.PermissionClaim))
			}
		}
	}
	return nil
}

// CreateSlice admits a client's new endpoint slice, and ties it to the workspace that its path names now.
func (s *Service) CreateSlice(ctx context.Context, slice *apis.Slice) error {
	if err := invalid("APIExportEndpointSlice", slice.Name, apis.ValidateSliceSpec(slice.Spec)); err != nil {
		return err
	}
	cluster, u, err := origin(ctx)
	if err != nil {
		return err
	}
	ref := slice.Spec.APIExport
	if ref.Path == "" {
		delete(slice.Annotations, apis.ExportClusterAnnotation)
		return nil
	}
	export := keyspace.Ref{Cluster: cluster}
	if home := s.Directory.Resolve(logicalcluster.NewPath(ref.Path)); home == nil || home.Name != cluster {
		var refusal error
		if export, refusal, err = s.Bindable(ctx, u, cluster, ref.Path, ref.Name); refusal != nil {
			return apierrors.NewForbidden(s.Stores.Slices.Location.GroupResource, slice.Name, refusal)
		}
	}
	metav1.SetMetaDataAnnotation(&slice.ObjectMeta, apis.ExportClusterAnnotation, export.Cluster.String())
	return err
}

// UpdateSlice keeps a slice tied to its export's workspace, whatever a client sends.
func UpdateSlice(_ context.Context, slice, old *apis.Slice) error {
	delete(slice.Annotations, apis.ExportClusterAnnotation)
	if id, tied := old.Annotations[apis.ExportClusterAnnotation]; tied {
		metav1.SetMetaDataAnnotation(&slice.ObjectMeta, apis.ExportClusterAnnotation, id)
	}
	return nil
}
