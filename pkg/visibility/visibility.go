// Package visibility hides some of a resource's objects from one request. The
// test runs inside storage, so pages are full, no continue token names a hidden
// object, and one that stops being visible leaves a watch as a deletion.
package visibility

import (
	"context"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/watch"
	"k8s.io/apiserver/pkg/storage"
)

// visibleField exists only inside a predicate. No client can select by it.
const visibleField = "visibility.visible"

// Filter reports whether a request may see an object.
type Filter func(metav1.Object) bool

type filterKey struct{}

// With makes the storage that serves a request treat each object that fails the
// filter as missing. A nil filter hides nothing. What is written is not checked.
func With(ctx context.Context, visible Filter) context.Context {
	return context.WithValue(ctx, filterKey{}, visible)
}

// From returns the request's filter, or nil.
func From(ctx context.Context) Filter {
	visible, _ := ctx.Value(filterKey{}).(Filter)
	return visible
}

// Storage applies the filter in each call's context.
func Storage(inner storage.Interface) storage.Interface { return filtered{inner} }

type filtered struct{ storage.Interface }

// check passes the blank object that stands for a missing one.
func check(ctx context.Context, key string, obj runtime.Object) error {
	visible := From(ctx)
	if visible == nil {
		return nil
	}
	if stored := obj.(metav1.Object); stored.GetResourceVersion() != "" && !visible(stored) {
		return storage.NewKeyNotFoundError(key, 0)
	}
	return nil
}

func (s filtered) Get(ctx context.Context, key string, opts storage.GetOptions, out runtime.Object) error {
	if err := s.Interface.Get(ctx, key, opts, out); err != nil {
		return err
	}
	return check(ctx, key, out)
}

func (s filtered) GuaranteedUpdate(ctx context.Context, key string, out runtime.Object, ignoreNotFound bool,
	preconditions *storage.Preconditions, update storage.UpdateFunc, cached runtime.Object) error {
	if From(ctx) == nil {
		return s.Interface.GuaranteedUpdate(ctx, key, out, ignoreNotFound, preconditions, update, cached)
	}
	// A failed precondition names the object's UID, so it is checked second.
	checked := func(old runtime.Object, meta storage.ResponseMeta) (runtime.Object, *uint64, error) {
		if err := check(ctx, key, old); err != nil {
			return nil, nil, err
		}
		if err := preconditions.Check(key, old); err != nil {
			return nil, nil, err
		}
		return update(old, meta)
	}
	return s.Interface.GuaranteedUpdate(ctx, key, out, ignoreNotFound, nil, checked, cached)
}

func (s filtered) Delete(ctx context.Context, key string, out runtime.Object, preconditions *storage.Preconditions,
	validate storage.ValidateObjectFunc, cached runtime.Object, opts storage.DeleteOptions) error {
	checked := func(inner context.Context, old runtime.Object) error {
		if err := check(ctx, key, old); err != nil {
			return err
		}
		return validate(inner, old)
	}
	return s.Interface.Delete(ctx, key, out, preconditions, checked, cached, opts)
}

func (s filtered) GetList(ctx context.Context, key string, opts storage.ListOptions, list runtime.Object) error {
	return s.Interface.GetList(ctx, key, narrow(ctx, opts), list)
}

func (s filtered) Watch(ctx context.Context, key string, opts storage.ListOptions) (watch.Interface, error) {
	return s.Interface.Watch(ctx, key, narrow(ctx, opts))
}

func narrow(ctx context.Context, opts storage.ListOptions) storage.ListOptions {
	visible := From(ctx)
	if visible == nil {
		return opts
	}
	attributes := opts.Predicate.GetAttrs
	opts.Predicate.Field = fields.AndSelectors(opts.Predicate.Field, fields.OneTermEqualSelector(visibleField, "true"))
	opts.Predicate.GetAttrs = func(obj runtime.Object) (labels.Set, fields.Set, error) {
		labelSet, fieldSet, err := attributes(obj)
		if err == nil && visible(obj.(metav1.Object)) {
			fieldSet[visibleField] = "true"
		}
		return labelSet, fieldSet, err
	}
	return opts
}
