package workspacetype

import (
	"context"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/clustercache"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/tree"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

const cacheBytes = 8 << 20

// InRoot refers to a built-in type.
func InRoot(name tenancyv1alpha1.WorkspaceTypeName) Reference {
	return Reference{Path: tree.Root.String(), Name: name}
}

// Catalog finds types in any workspace. It checks nobody's right to see them.
type Catalog struct {
	tree  tree.Directory
	cache *clustercache.Cache[*tenancyv1alpha1.WorkspaceType]
}

// NewCatalog makes a catalog of the stored types.
func NewCatalog(backend *store.Backend, clusters tree.Directory, types *registry.Store[*tenancyv1alpha1.WorkspaceType]) *Catalog {
	load := func(ctx context.Context, cluster logicalcluster.Name, name string) (*tenancyv1alpha1.WorkspaceType, int, error) {
		entry, exists, err := backend.GetShared(ctx, keyspace.Key{Location: types.Location, Ref: keyspace.Ref{Cluster: cluster, Name: name}})
		if !exists {
			return nil, 0, err
		}
		obj, err := types.Decode(ctx, entry.Key, entry.Revision, entry.Value)
		return obj, 2 * len(entry.Value), err
	}
	return &Catalog{tree: clusters, cache: clustercache.New(backend.Feed(), clustercache.Config[*tenancyv1alpha1.WorkspaceType]{
		Resources: []schema.GroupResource{types.Location.GroupResource},
		Part:      func(key keyspace.Key) string { return key.Name },
		Load:      load,
		MaxBytes:  cacheBytes,
	})}
}

// Home returns the workspace that a reference's path names, or nil.
func (c *Catalog) Home(ref Reference) *tree.Cluster {
	return c.tree.Resolve(logicalcluster.NewPath(ref.Path))
}

// Find returns the type at a reference that has a path, or nil if there is none.
func (c *Catalog) Find(ctx context.Context, ref Reference) (*Type, error) {
	home := c.Home(ref)
	if home == nil {
		return nil, nil
	}
	obj, err := c.cache.Get(ctx, home.Name, string(ref.Name))
	if err != nil {
		return nil, apierrors.NewInternalError(err)
	}
	t := &Type{Reference: Reference{Path: home.Path.String(), Name: ref.Name}, Cluster: home.Name}
	switch {
	case obj != nil:
		t.Annotations, t.Spec = obj.Annotations, obj.Spec
	case t.Reference == InRoot(tenancyv1alpha1.UniversalWorkspaceTypeName):
	case t.Reference == InRoot(tenancyv1alpha1.RootWorkspaceTypeName):
		t.Spec.LimitAllowedParents = &tenancyv1alpha1.WorkspaceTypeSelector{None: true}
	default:
		return nil, nil
	}
	return t, nil
}

// Finder is Find, bound to a context.
func (c *Catalog) Finder(ctx context.Context) Finder {
	return func(ref Reference) (*Type, error) { return c.Find(ctx, ref) }
}

// Nearest returns the first type of this name in a workspace or above it, or nil.
func (c *Catalog) Nearest(ctx context.Context, from logicalcluster.Path, name tenancyv1alpha1.WorkspaceTypeName) (*Type, error) {
	for path := from; !path.Empty(); path, _ = path.Parent() {
		if t, err := c.Find(ctx, Reference{Path: path.String(), Name: name}); t != nil || err != nil {
			return t, err
		}
	}
	return nil, nil
}
