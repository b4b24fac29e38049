package informer

import (
	"fmt"
	"sync"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/watch"
)

type byCluster[T Object] map[logicalcluster.Name]map[Key]T

func (c byCluster[T]) put(key Key, obj T) {
	if c[key.Cluster] == nil {
		c[key.Cluster] = map[Key]T{}
	}
	c[key.Cluster][key] = obj
}

// store is the cache.ReflectorStore behind an Informer. The reflector's goroutine
// is the only writer, so it reads without the lock.
type store[T Object] struct {
	onEvent    func(Event[T])
	synced     chan struct{}
	markSynced func()

	mu       sync.RWMutex
	clusters byCluster[T]
}

func newStore[T Object](onEvent func(Event[T])) *store[T] {
	if onEvent == nil {
		onEvent = func(Event[T]) {}
	}
	synced := make(chan struct{})
	return &store[T]{
		onEvent:    onEvent,
		synced:     synced,
		markSynced: sync.OnceFunc(func() { close(synced) }),
		clusters:   byCluster[T]{},
	}
}

// identify refuses an object without a cluster, which could be taken for another tenant's.
func identify[T Object](item any) (Key, T, error) {
	obj, ok := item.(T)
	if !ok {
		return Key{}, obj, fmt.Errorf("the source sent a %T, not a %T", item, obj)
	}
	key := KeyOf(obj)
	if key.Cluster.Empty() {
		return Key{}, obj, fmt.Errorf("%T %q has no %s annotation", obj, key.Name, logicalcluster.AnnotationKey)
	}
	return key, obj, nil
}

func (s *store[T]) Add(item any) error { return s.Update(item) }

func (s *store[T]) Update(item any) error {
	key, obj, err := identify[T](item)
	if err != nil {
		return err
	}
	event := Event[T]{Type: watch.Added, Key: key, Object: obj}
	if _, known := s.clusters[key.Cluster][key]; known {
		event.Type = watch.Modified
	}
	s.mu.Lock()
	s.clusters.put(key, obj)
	s.mu.Unlock()
	s.onEvent(event)
	return nil
}

func (s *store[T]) Delete(item any) error {
	key, obj, err := identify[T](item)
	if err != nil {
		return err
	}
	if _, known := s.clusters[key.Cluster][key]; !known {
		return nil
	}
	s.mu.Lock()
	delete(s.clusters[key.Cluster], key)
	if len(s.clusters[key.Cluster]) == 0 {
		delete(s.clusters, key.Cluster)
	}
	s.mu.Unlock()
	s.onEvent(Event[T]{Type: watch.Deleted, Key: key, Object: obj})
	return nil
}

// Replace takes a fresh list, and reports what changed while nothing was watching.
func (s *store[T]) Replace(items []any, _ string) error {
	before, after := s.clusters, byCluster[T]{}
	var changes []Event[T]
	for _, item := range items {
		key, obj, err := identify[T](item)
		if err != nil {
			return err
		}
		after.put(key, obj)
		switch old, known := before[key.Cluster][key]; {
		case !known || old.GetUID() != obj.GetUID():
			changes = append(changes, Event[T]{Type: watch.Added, Key: key, Object: obj})
		case old.GetResourceVersion() != obj.GetResourceVersion():
			changes = append(changes, Event[T]{Type: watch.Modified, Key: key, Object: obj})
		}
	}
	s.mu.Lock()
	s.clusters = after
	s.mu.Unlock()

	for cluster, objects := range before {
		for key, old := range objects {
			if obj, kept := after[cluster][key]; !kept || obj.GetUID() != old.GetUID() {
				s.onEvent(Event[T]{Type: watch.Deleted, Key: key, Object: old})
			}
		}
	}
	for _, event := range changes {
		s.onEvent(event)
	}
	s.markSynced()
	return nil
}

// Resync is never called: the reflector is given no resync period.
func (s *store[T]) Resync() error { return nil }
