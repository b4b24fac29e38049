// Package informer keeps an up-to-date copy of one resource across many logical
// clusters, from a single list and watch of /clusters/*.
//
// client-go's informers cannot do that: they key objects by namespace and name,
// so equal names in two clusters overwrite each other.
package informer

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/kcp-dev/logicalcluster/v3"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/watch"
	"k8s.io/client-go/tools/cache"
)

// Object is a pointer to an API object, typed or unstructured.
type Object interface {
	runtime.Object
	metav1.Object
}

// Source lists and watches a resource. Typed and dynamic clients are Sources.
// Each object must carry its cluster in the annotation kcp.io/cluster.
type Source[L runtime.Object] interface {
	List(ctx context.Context, opts metav1.ListOptions) (L, error)
	Watch(ctx context.Context, opts metav1.ListOptions) (watch.Interface, error)
}

// Key identifies an object among those of all clusters. It can be the item of a work queue.
type Key struct {
	Cluster   logicalcluster.Name
	Namespace string
	Name      string
}

// KeyOf returns the key of obj.
func KeyOf(obj metav1.Object) Key {
	return Key{Cluster: logicalcluster.From(obj), Namespace: obj.GetNamespace(), Name: obj.GetName()}
}

// String returns "cluster|namespace/name", or "cluster|name", for logs.
func (k Key) String() string {
	return k.Cluster.String() + "|" + cache.NewObjectName(k.Namespace, k.Name).String()
}

// Event is a change that an informer has made to its copy.
type Event[T Object] struct {
	// Type is watch.Added, watch.Modified or watch.Deleted.
	Type watch.EventType
	Key  Key
	// Object is the new state or, after a deletion, the last one known.
	Object T
}

// Options configure an Informer. All are optional.
type Options[T Object] struct {
	// OnEvent is called for each change, the first list included, in order and after
	// the copy has it. It holds up the informer, so it should only queue the key.
	OnEvent func(Event[T])

	// LabelSelector and FieldSelector limit the objects that are copied.
	LabelSelector, FieldSelector string
}

// Informer is a copy of a resource. Its methods are safe for concurrent use.
// The objects that it hands out are shared: DeepCopy one before changing it.
type Informer[T Object] struct {
	reflector *cache.Reflector
	store     *store[T]
}

// New returns an informer for the objects of source, which is empty until it is Run.
func New[T Object, L runtime.Object](source Source[L], options Options[T]) *Informer[T] {
	selected := func(opts metav1.ListOptions) metav1.ListOptions {
		opts.LabelSelector, opts.FieldSelector = options.LabelSelector, options.FieldSelector
		return opts
	}
	lw := listThenWatch{&cache.ListWatch{
		ListWithContextFunc: func(ctx context.Context, opts metav1.ListOptions) (runtime.Object, error) {
			return source.List(ctx, selected(opts))
		},
		WatchFuncWithContext: func(ctx context.Context, opts metav1.ListOptions) (watch.Interface, error) {
			return source.Watch(ctx, selected(opts))
		},
	}}
	s := newStore(options.OnEvent)
	name := fmt.Sprintf("%T", *new(T))
	return &Informer[T]{
		store:     s,
		reflector: cache.NewReflectorWithOptions(lw, nil, s, cache.ReflectorOptions{Name: name, TypeDescription: name}),
	}
}

// listThenWatch turns off streaming lists. The reflector collects those in a store of
// its own, keyed by namespace and name, which would drop all but one cluster's object.
type listThenWatch struct{ *cache.ListWatch }

func (listThenWatch) IsWatchListSemanticsUnSupported() bool { return true }

// Run keeps the copy current until ctx ends. It logs errors and retries with backoff.
// Call it once.
func (i *Informer[T]) Run(ctx context.Context) {
	i.reflector.RunWithContext(ctx)
}

// WaitForSync returns nil once the first list is in the copy and OnEvent has
// seen it, or an error if ctx ends first.
func (i *Informer[T]) WaitForSync(ctx context.Context) error {
	select {
	case <-i.store.synced:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("waiting for the first list of %s: %w", i.reflector.TypeDescription(), context.Cause(ctx))
	}
}

// Get returns the object with the given key, and whether there is one.
func (i *Informer[T]) Get(key Key) (T, bool) {
	i.store.mu.RLock()
	defer i.store.mu.RUnlock()
	obj, ok := i.store.clusters[key.Cluster][key]
	return obj, ok
}

// List returns the objects of one cluster, in no particular order.
func (i *Informer[T]) List(cluster logicalcluster.Name) []T {
	i.store.mu.RLock()
	defer i.store.mu.RUnlock()
	return slices.Collect(maps.Values(i.store.clusters[cluster]))
}

// ListAll returns the objects of all clusters, in no particular order.
func (i *Informer[T]) ListAll() []T {
	i.store.mu.RLock()
	defer i.store.mu.RUnlock()
	var all []T
	for _, objects := range i.store.clusters {
		all = slices.AppendSeq(all, maps.Values(objects))
	}
	return all
}
