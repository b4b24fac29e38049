package store

import (
	"context"
	"fmt"

	"go.etcd.io/etcd/api/v3/mvccpb"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apiserver/pkg/storage"
	"k8s.io/apiserver/pkg/storage/value"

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
	prefix, shareable := r.recentPrefix(ctx, key, opts)
	if shareable && r.recall(ctx, prefix, opts, list) {
		return r.settle(ctx, list)
	}
	if err := r.Interface.GetList(ctx, key, paged(ctx, opts), list); err != nil {
		return err
	}
	if shareable {
		r.remember(ctx, prefix, opts, list)
	}
	if err := dropNameless(ctx, list); err != nil {
		return err
	}
	return r.settle(ctx, list)
}

// decode returns nil for a value that a read across workspaces passes over.
func (r reader) decode(ctx context.Context, kv *mvccpb.KeyValue, revision int64) (runtime.Object, error) {
	data, _, err := lenientTransformer{r.backend.transformer(r.location.GroupResource)}.TransformFromStorage(ctx, kv.Value, value.DefaultContext(kv.Key))
	if err != nil {
		return nil, fmt.Errorf("decrypting a stored object: %w", err)
	}
	obj, err := runtime.Decode(r.codec, data)
	if err != nil && !mayDecodeLater(r.location, data) && passOver(ctx, err) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return obj, r.Versioner().UpdateObject(obj, uint64(revision))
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
