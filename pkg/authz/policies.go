package authz

import (
	"context"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/authz/rbac"
	"arbor.dev/arbor/pkg/clustercache"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	rbacregistry "arbor.dev/arbor/pkg/registry/rbac"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/tree"
)

const policyCacheBytes = 32 << 20

// Policies holds the RBAC of the workspaces that are in use.
type Policies struct {
	backend *store.Backend
	stores  *rbacregistry.Stores
	cache   *clustercache.Cache[*rbac.Policy]
}

// NewPolicies makes an empty cache of policies.
func NewPolicies(backend *store.Backend, stores *rbacregistry.Stores) *Policies {
	p := &Policies{backend: backend, stores: stores}
	p.cache = clustercache.New(backend.Feed(), clustercache.Config[*rbac.Policy]{
		Resources: []schema.GroupResource{
			stores.Roles.Location.GroupResource, stores.RoleBindings.Location.GroupResource,
			stores.ClusterRoles.Location.GroupResource, stores.ClusterRoleBindings.Location.GroupResource,
		},
		Part:     func(key keyspace.Key) string { return key.Namespace },
		Load:     p.load,
		MaxBytes: policyCacheBytes,
	})
	return p
}

// View returns the RBAC that holds in a namespace of a cluster or, for "", in the cluster as a whole.
func (p *Policies) View(ctx context.Context, cluster logicalcluster.Name, namespace string) (view rbac.View, err error) {
	if view.Bootstrap, err = p.cache.Get(ctx, tree.SystemAdmin, ""); err != nil {
		return view, err
	}
	if view.Workspace, err = p.cache.Get(ctx, cluster, ""); err != nil {
		return view, err
	}
	if namespace != "" {
		view.Namespace, err = p.cache.Get(ctx, cluster, namespace)
	}
	return view, err
}

func (p *Policies) load(ctx context.Context, cluster logicalcluster.Name, namespace string) (*rbac.Policy, int, error) {
	policy := &rbac.Policy{}
	roles, bindings := reader(ctx, p.stores.ClusterRoles, policy.AddClusterRole), reader(ctx, p.stores.ClusterRoleBindings, policy.AddClusterRoleBinding)
	if namespace != "" {
		roles, bindings = reader(ctx, p.stores.Roles, policy.AddRole), reader(ctx, p.stores.RoleBindings, policy.AddRoleBinding)
	}
	var size int
	err := p.backend.Scan(ctx, append(roles.SharedPrefixes(cluster, namespace), bindings.SharedPrefixes(cluster, namespace)...), func(entry store.Entry) error {
		size += 2 * len(entry.Value)
		if entry.Original() == roles.Location {
			return roles.add(entry)
		}
		return bindings.add(entry)
	})
	return policy, size, err
}

// entryReader adds the stored objects of one kind to a policy.
type entryReader struct {
	keyspace.Location
	add func(store.Entry) error
}

func reader[T registry.Object](ctx context.Context, objects *registry.Store[T], add func(T)) entryReader {
	return entryReader{Location: objects.Location, add: func(entry store.Entry) error {
		obj, err := objects.Decode(ctx, entry.Key, entry.Revision, entry.Value)
		if store.IsUndecodable(err) {
			// RBAC only grants, so leaving one out lets nobody in, and locks no admin out.
			return nil
		}
		if err == nil {
			add(obj)
		}
		return err
	}}
}
