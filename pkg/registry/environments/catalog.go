package environments

import (
	"context"
	"fmt"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/clustercache"
	"arbor.dev/arbor/pkg/environment"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/tree"
	api "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
)

const cacheBytes = 32 << 20

// Catalog finds the templates within reach of a namespace, as this shard knows
// them. It checks nobody's right to see them.
type Catalog struct {
	directory       tree.Directory
	sharedNamespace string
	cache           *clustercache.Cache[shelf]
}

// shelf is the templates of one namespace.
type shelf struct {
	templates environment.Chain
	anchors   map[string]*store.Anchor
}

// NewCatalog makes a catalog of the stored templates and their copies.
func NewCatalog(backend *store.Backend, directory tree.Directory, stores *Stores, sharedNamespace string) *Catalog {
	location := stores.Templates.Location
	load := func(ctx context.Context, cluster logicalcluster.Name, namespace string) (s shelf, bytes int, err error) {
		home := directory.Get(cluster)
		if home == nil {
			return s, 0, fmt.Errorf("workspace %s has just gone", cluster)
		}
		s.anchors = map[string]*store.Anchor{}
		err = backend.Scan(ctx, location.SharedPrefixes(cluster, namespace), func(entry store.Entry) error {
			obj, err := stores.Templates.Decode(ctx, entry.Key, entry.Revision, entry.Value)
			if err != nil {
				return err
			}
			obj.ManagedFields = nil
			t := environment.NewTemplate(home.Path.String(), obj)
			s.templates, s.anchors[t.Name] = append(s.templates, t), &store.Anchor{Key: entry.Key, Revision: entry.Revision}
			bytes += 2*len(entry.Value) + t.PatternBytes()
			return nil
		})
		return s, bytes, err
	}
	return &Catalog{directory: directory, sharedNamespace: sharedNamespace, cache: clustercache.New(backend.Feed(), clustercache.Config[shelf]{
		Resources: []schema.GroupResource{location.GroupResource},
		Part:      func(key keyspace.Key) string { return key.Namespace },
		Load:      load,
		MaxBytes:  cacheBytes,
	})}
}

// Chain returns the templates within reach of a namespace in a workspace of this shard.
func (c *Catalog) Chain(ctx context.Context, cluster logicalcluster.Name, namespace string) (chain environment.Chain, err error) {
	own := c.directory.Local.Get(cluster)
	if own == nil {
		return nil, apierrors.NewBadRequest(fmt.Sprintf("%s is not a workspace of the tree, and holds no Environments", cluster))
	}
	add := func(cluster logicalcluster.Name, namespace string) {
		if err == nil {
			var s shelf
			s, err = c.cache.Get(ctx, cluster, namespace)
			chain = append(chain, s.templates...)
		}
	}
	if namespace != c.sharedNamespace {
		add(cluster, namespace)
	}
	add(cluster, c.sharedNamespace)
	for path, _ := own.Path.Parent(); !path.Empty(); path, _ = path.Parent() {
		// An ancestor that the directory lacks has nothing in its shared namespace.
		if ancestor := c.directory.Resolve(path); ancestor != nil {
			add(ancestor.Name, c.sharedNamespace)
		}
	}
	if err != nil {
		return nil, apierrors.NewInternalError(fmt.Errorf("reading templates: %w", err))
	}
	return chain, nil
}

// Anchor returns where a template that takes new Environments is stored, or nil if there is no such template.
func (c *Catalog) Anchor(ctx context.Context, ref api.TemplateReference) (*store.Anchor, error) {
	home := c.directory.Resolve(logicalcluster.NewPath(ref.Path))
	if home == nil {
		return nil, nil
	}
	s, err := c.cache.Get(ctx, home.Name, ref.Namespace)
	if t := s.templates.Get(ref); err != nil || t == nil || t.DeletionTimestamp != nil {
		return nil, err
	}
	return s.anchors[ref.Name], nil
}
