// Package hashcache holds values that are costly to build and follow from their
// key alone, such as what is compiled from a hash of a spec. Nothing in it is
// ever outdated, so workspaces can share it.
package hashcache

import (
	"context"
	"sync"

	"arbor.dev/arbor/pkg/recent"
)

// Cache is bounded by the estimated bytes of its values; the least recently
// used go first, and unused ones after some minutes. So ask for a large value at
// each use: one that is kept elsewhere is built a second time. It is safe for
// concurrent use.
type Cache[V any] struct {
	maxBytes int

	mu      sync.Mutex
	entries map[string]*entry[V]
	recent  *recent.List[*entry[V]] // of built entries
	bytes   int
}

type entry[V any] struct {
	key   string
	done  chan struct{}
	built bool
	value V
	bytes int
	place *recent.Place[*entry[V]] // nil while building
}

// New makes an empty cache.
func New[V any](maxBytes int) *Cache[V] {
	c := &Cache[V]{maxBytes: maxBytes, entries: map[string]*entry[V]{}}
	c.recent = recent.New(&c.mu, c.drop)
	return c
}

// Get returns the value for a key, calling build if it has none. Concurrent
// callers share one build, but never its error, which may speak of another
// workspace: after a failure the next caller builds.
func (c *Cache[V]) Get(ctx context.Context, key string, build func() (value V, bytes int, err error)) (V, error) {
	for {
		e, mine := c.claim(key)
		if mine {
			return c.build(e, build)
		}
		select {
		case <-e.done:
			if e.built {
				return e.value, nil
			}
		case <-ctx.Done():
			var none V
			return none, ctx.Err()
		}
	}
}

func (c *Cache[V]) claim(key string) (e *entry[V], mine bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if e = c.entries[key]; e == nil {
		e = &entry[V]{key: key, done: make(chan struct{})}
		c.entries[key] = e
		return e, true
	}
	if e.place != nil {
		c.recent.Use(e.place)
	}
	return e, false
}

func (c *Cache[V]) build(e *entry[V], build func() (V, int, error)) (_ V, err error) {
	defer c.keep(e)
	e.value, e.bytes, err = build()
	e.built = err == nil
	return e.value, err
}

func (c *Cache[V]) keep(e *entry[V]) {
	c.mu.Lock()
	defer c.mu.Unlock()
	close(e.done)
	if !e.built || e.bytes > c.maxBytes {
		delete(c.entries, e.key)
		return
	}
	e.place = c.recent.Add(e)
	for c.bytes += e.bytes; c.bytes > c.maxBytes; {
		c.recent.DropOldest()
	}
}

func (c *Cache[V]) drop(e *entry[V]) {
	c.recent.Remove(e.place)
	delete(c.entries, e.key)
	c.bytes -= e.bytes
}
