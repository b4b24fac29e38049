// Package clustercache holds what requests need to know about a workspace: read
// on first use, dropped when it changes or lies unused, and bounded in size, so
// that memory follows activity and not what is stored.
package clustercache

import (
	"context"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/recent"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

const (
	loadTimeout = 30 * time.Second
	// entryOverhead is charged for each entry, so that empty ones are bounded too.
	entryOverhead = 512
)

var errLoadPanicked = errors.New("loading a cache entry panicked")

// Config describes a cache. A cluster's entry may be split into parts, such as
// one for each namespace, that are loaded and dropped on their own.
type Config[V any] struct {
	// Resources are those that Load reads, as originals or as copies. A write to one
	// of them is answered only after the cache has dropped what it outdates.
	Resources []schema.GroupResource
	// Part names the part that a change to an object outdates. If nil, a cluster has
	// one part, named "".
	Part func(keyspace.Key) string
	// Load reads a part from storage, and estimates the bytes that the value holds.
	// Errors are not cached.
	Load func(ctx context.Context, cluster logicalcluster.Name, part string) (value V, bytes int, err error)
	// MaxBytes bounds the sum of the estimates. The least recently used go first.
	MaxBytes int
}

// Cache is safe for concurrent use. Its values are shared: do not modify them.
type Cache[V any] struct {
	config Config[V]

	mu       sync.Mutex
	clusters map[logicalcluster.Name]map[string]*entry[V]
	recent   *recent.List[*entry[V]] // of loaded entries
	bytes    int
}

type entry[V any] struct {
	cluster logicalcluster.Name
	part    string
	loaded  chan struct{}
	value   V
	err     error
	bytes   int
	place   *recent.Place[*entry[V]] // nil while loading
}

// New makes a cache that the feed keeps current.
func New[V any](changes *feed.Feed, config Config[V]) *Cache[V] {
	c := newCache(config)
	changes.Track(c.outdate, keyspace.WithCopies(config.Resources...)...)
	changes.Subscribe(c.forgetDeleted, keyspace.WithCopies(corev1alpha1.Resource("logicalclusters"))...)
	return c
}

func newCache[V any](config Config[V]) *Cache[V] {
	c := &Cache[V]{config: config, clusters: map[logicalcluster.Name]map[string]*entry[V]{}}
	c.recent = recent.New(&c.mu, c.drop)
	return c
}

// Get returns a part of a cluster. Concurrent callers share one load.
func (c *Cache[V]) Get(ctx context.Context, cluster logicalcluster.Name, part string) (V, error) {
	c.mu.Lock()
	e := c.clusters[cluster][part]
	switch {
	case e == nil:
		// Either may be cut from a request's URL, all of which the entry would keep.
		cluster, part = logicalcluster.Name(strings.Clone(cluster.String())), strings.Clone(part)
		// The entry is entered before the read. A change that the read misses thus
		// finds the entry and drops it, and later callers load afresh.
		e = &entry[V]{cluster: cluster, part: part, loaded: make(chan struct{}), err: errLoadPanicked}
		if c.clusters[cluster] == nil {
			c.clusters[cluster] = map[string]*entry[V]{}
		}
		c.clusters[cluster][part] = e
		c.mu.Unlock()
		c.load(ctx, e)
	case e.place != nil:
		c.recent.Use(e.place)
		c.mu.Unlock()
	default:
		c.mu.Unlock()
		select {
		case <-e.loaded:
		case <-ctx.Done():
			var none V
			return none, ctx.Err()
		}
	}
	return e.value, e.err
}

func (c *Cache[V]) load(ctx context.Context, e *entry[V]) {
	defer c.keep(e)
	// Others wait for this load, so it outlives the request that began it.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), loadTimeout)
	defer cancel()
	e.value, e.bytes, e.err = c.config.Load(ctx, e.cluster, e.part)
}

func (c *Cache[V]) keep(e *entry[V]) {
	c.mu.Lock()
	defer c.mu.Unlock()
	close(e.loaded)
	if c.clusters[e.cluster][e.part] != e {
		return
	}
	if e.err != nil {
		c.drop(e)
		return
	}
	// One oversized workspace must not push out all the others.
	e.bytes = min(e.bytes+len(e.part)+entryOverhead, c.config.MaxBytes/4)
	e.place = c.recent.Add(e)
	for c.bytes += e.bytes; c.bytes > c.config.MaxBytes; {
		c.recent.DropOldest()
	}
}

func (c *Cache[V]) drop(e *entry[V]) {
	if e.place != nil {
		c.recent.Remove(e.place)
		c.bytes -= e.bytes
	}
	delete(c.clusters[e.cluster], e.part)
	if len(c.clusters[e.cluster]) == 0 {
		delete(c.clusters, e.cluster)
	}
}

func (c *Cache[V]) outdate(change feed.Change) {
	var part string
	if c.config.Part != nil {
		part = c.config.Part(change.Key)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if e := c.clusters[change.Cluster][part]; e != nil {
		c.drop(e)
	}
}

func (c *Cache[V]) forgetDeleted(change feed.Change) {
	if !change.Deleted() {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, e := range c.clusters[change.Cluster] {
		c.drop(e)
	}
}
