// Package virtual holds what virtual workspaces have in common: they show a
// controller a few resources, of the clusters that concern it. The virtual
// workspaces themselves are in the packages below.
package virtual

import (
	"context"

	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/watch"
	"k8s.io/apiserver/pkg/storage"

	"arbor.dev/arbor/pkg/registry"
)

// visibleField exists only inside a predicate. No client can select by it.
const visibleField = "virtual.visible"

// Narrower limits the lists and watches of one built-in kind, request by request.
type Narrower[T registry.Object] struct{ objects *registry.Store[T] }

// NewNarrower prepares a kind's storage. Call it before the server starts. A kind can have several.
func NewNarrower[T registry.Object](objects *registry.Store[T]) *Narrower[T] {
	n := &Narrower[T]{objects: objects}
	served := &objects.REST.Storage
	served.Storage = narrowed[T]{Interface: served.Storage, key: n}
	return n
}

// Narrow makes a request list and watch only the visible objects; gets are not
// affected. The test is part of storage's own predicate, so pages are full, and
// an object that stops being visible leaves a watch as a deletion.
func (n *Narrower[T]) Narrow(ctx context.Context, visible func(T) bool) context.Context {
	return context.WithValue(ctx, n, visible)
}

type narrowed[T registry.Object] struct {
	storage.Interface
	key *Narrower[T]
}

func (s narrowed[T]) GetList(ctx context.Context, key string, opts storage.ListOptions, list runtime.Object) error {
	return s.Interface.GetList(ctx, key, s.narrow(ctx, opts), list)
}

func (s narrowed[T]) Watch(ctx context.Context, key string, opts storage.ListOptions) (watch.Interface, error) {
	return s.Interface.Watch(ctx, key, s.narrow(ctx, opts))
}

func (s narrowed[T]) narrow(ctx context.Context, opts storage.ListOptions) storage.ListOptions {
	visible, ok := ctx.Value(s.key).(func(T) bool)
	if !ok {
		return opts
	}
	attributes := opts.Predicate.GetAttrs
	opts.Predicate.Field = fields.AndSelectors(opts.Predicate.Field, fields.OneTermEqualSelector(visibleField, "true"))
	opts.Predicate.GetAttrs = func(obj runtime.Object) (labels.Set, fields.Set, error) {
		labelSet, fieldSet, err := attributes(obj)
		if err == nil && visible(obj.(T)) {
			fieldSet[visibleField] = "true"
		}
		return labelSet, fieldSet, err
	}
	return opts
}
