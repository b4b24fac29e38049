package store

import (
	"context"

	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apiserver/pkg/storage"

	"arbor.dev/arbor/pkg/keyspace"
)

// reader holds back the answer to a read of a tracked resource until the feed
// has caught up with it. Without that, a client could see a workspace Ready,
// written by another request or replica, and still be refused entry.
type reader struct {
	storage.Interface
	backend   *Backend
	location  keyspace.Location
	codec     runtime.Codec
	newObject func() runtime.Object
}

func (r reader) Get(ctx context.Context, key string, opts storage.GetOptions, out runtime.Object) error {
	if err := r.Interface.Get(ctx, key, opts, out); err != nil {
		return err
	}
	return r.settle(ctx, out)
}

func (r reader) GetList(ctx context.Context, key string, opts storage.ListOptions, list runtime.Object) error {
	if err := r.Interface.GetList(ctx, key, paged(ctx, opts), list); err != nil {
		return err
	}
	if err := dropNameless(ctx, list); err != nil {
		return err
	}
	return r.settle(ctx, list)
}

func (r reader) settle(ctx context.Context, obj runtime.Object) error {
	accessor, err := meta.CommonAccessor(obj)
	if err != nil {
		return err
	}
	revision, err := r.Versioner().ParseResourceVersion(accessor.GetResourceVersion())
	if err != nil {
		return err
	}
	return r.backend.settle(ctx, r.location.GroupResource, int64(revision))
}
