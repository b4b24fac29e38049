// Package namespace knows the state of the namespaces that are in use, and
// keeps new objects out of those that are missing or being deleted.
package namespace

import (
	"context"
	"fmt"

	"github.com/kcp-dev/logicalcluster/v3"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/clustercache"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/store"
)

const (
	cacheBytes = 8 << 20
	// decodedOverhead is roughly what a Namespace costs beyond its stored size.
	decodedOverhead = 1024
)

// Cache holds recently used Namespaces of all workspaces.
type Cache struct {
	backend    *store.Backend
	namespaces *registry.Store[*corev1.Namespace]
	cache      *clustercache.Cache[entry]
}

// entry is the zero value for a namespace that does not exist.
type entry struct {
	namespace *corev1.Namespace
	anchor    *store.Anchor
}

// NewCache makes an empty cache.
func NewCache(backend *store.Backend, namespaces *registry.Store[*corev1.Namespace]) *Cache {
	c := &Cache{backend: backend, namespaces: namespaces}
	c.cache = clustercache.New(backend.Feed(), clustercache.Config[entry]{
		Resources: []schema.GroupResource{namespaces.Location.GroupResource},
		Part:      func(key keyspace.Key) string { return key.Name },
		Load:      c.load,
		MaxBytes:  cacheBytes,
	})
	return c
}

func (c *Cache) load(ctx context.Context, cluster logicalcluster.Name, name string) (entry, int, error) {
	key := keyspace.Key{Location: c.namespaces.Location, Ref: keyspace.Ref{Cluster: cluster, Name: name}}
	stored, exists, err := c.backend.Get(ctx, key)
	if !exists {
		return entry{}, 0, err
	}
	namespace, err := c.namespaces.Decode(ctx, key, stored.Revision, stored.Value)
	return entry{namespace, &store.Anchor{Key: key, Revision: stored.Revision}}, len(stored.Value) + decodedOverhead, err
}

func (c *Cache) get(ctx context.Context, cluster logicalcluster.Name, name string) (entry, error) {
	e, err := c.cache.Get(ctx, cluster, name)
	if err != nil || e.namespace != nil {
		return e, err
	}
	// Another replica may have created it a moment ago.
	if err := c.backend.Feed().Sync(ctx); err != nil {
		return e, err
	}
	if e, err = c.cache.Get(ctx, cluster, name); err == nil && e.namespace == nil {
		err = apierrors.NewNotFound(c.namespaces.Location.GroupResource, name)
	}
	return e, err
}

// Get returns a Namespace, or a NotFound error. The object is shared: do not modify it.
func (c *Cache) Get(ctx context.Context, cluster logicalcluster.Name, name string) (*corev1.Namespace, error) {
	e, err := c.get(ctx, cluster, name)
	return e.namespace, err
}

// Fence is a store.Fence that lets objects be created in active namespaces only.
func (c *Cache) Fence(ctx context.Context, key keyspace.Key) (*store.Anchor, error) {
	if key.Namespace == "" {
		return nil, nil
	}
	e, err := c.get(ctx, key.Cluster, key.Namespace)
	if err != nil {
		return nil, err
	}
	if e.namespace.DeletionTimestamp != nil {
		return nil, terminating(key)
	}
	return e.anchor, nil
}

// terminating has the cause by which controllers know to stop retrying.
func terminating(key keyspace.Key) error {
	err := apierrors.NewForbidden(key.GroupResource, key.Name, fmt.Errorf("namespace %s takes no new objects because it is being terminated", key.Namespace))
	err.ErrStatus.Details.Causes = []metav1.StatusCause{{
		Type: corev1.NamespaceTerminatingCause, Field: "metadata.namespace", Message: fmt.Sprintf("namespace %s is being terminated", key.Namespace),
	}}
	return err
}
