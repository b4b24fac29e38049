package store

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"go.etcd.io/etcd/client/v3/kubernetes"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/json"
	"k8s.io/apiserver/pkg/storage/etcd3"
	"k8s.io/apiserver/pkg/storage/value"
	"k8s.io/klog/v2"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/staging/multicluster"
)

// IsUndecodable reports whether err is about a stored value that is no object. Trying again will not help.
func IsUndecodable(err error) bool {
	_, ok := errors.AsType[*UndecodableError](err)
	return ok
}

// needsKMS reports whether a value is decrypted by a service, whose failure says nothing about the value.
func needsKMS(stored []byte) bool { return bytes.HasPrefix(stored, []byte("k8s:enc:kms:")) }

// Overwrite replaces an entry, without decoding it, unless it has changed since it was read.
func (b *Backend) Overwrite(ctx context.Context, entry Entry, data []byte) error {
	key := entry.String()
	stored, err := b.transformer(entry.GroupResource).TransformToStorage(ctx, data, value.DefaultContext(key))
	if err != nil {
		return err
	}
	resp, err := b.client.Kubernetes.OptimisticPut(ctx, key, stored, entry.Revision, kubernetes.PutOptions{})
	if err == nil && !resp.Succeeded {
		return apierrors.NewConflict(entry.GroupResource, entry.Name, errors.New("it has changed"))
	}
	return err
}

// passOver reports whether a read should leave out a value that it could not decode. A list or
// watch across workspaces does, or one workspace could stop a controller that serves them all.
func passOver(ctx context.Context, err error) bool {
	if err == nil || !multicluster.IsWildcard(ctx) {
		return false
	}
	klog.FromContext(ctx).V(2).Info("Leaving a stored object out of a read across workspaces", "err", err)
	return true
}

// mayDecodeLater reports whether data is a sound custom object. Decoding one can fail for want of
// its conversion webhook, and a controller must not be led to think that it was deleted.
func mayDecodeLater(location keyspace.Location, data []byte) bool {
	var partial metav1.PartialObjectMetadata
	return location.Origin != "" && json.Unmarshal(data, &partial) == nil && partial.Kind != "" && partial.Name != ""
}

// Upstream's lists cannot skip an item. So, where passOver says so, lenientTransformer turns what
// cannot be decrypted into what cannot be decoded, lenientDecoder turns that into an object
// without a name, and dropNameless removes those.
type lenientTransformer struct{ value.Transformer }

func (t lenientTransformer) TransformFromStorage(ctx context.Context, stored []byte, authenticated value.Context) ([]byte, bool, error) {
	data, stale, err := t.Transformer.TransformFromStorage(ctx, stored, authenticated)
	if err != nil && !needsKMS(stored) && passOver(ctx, err) {
		return []byte{0}, false, nil
	}
	return data, stale, err
}

type lenientDecoder struct {
	etcd3.Decoder
	location keyspace.Location
}

func (d lenientDecoder) DecodeListItem(ctx context.Context, data []byte, revision uint64, newItem func() runtime.Object) (runtime.Object, error) {
	obj, err := d.Decoder.DecodeListItem(ctx, data, revision, newItem)
	if err != nil && !mayDecodeLater(d.location, data) && passOver(ctx, err) {
		return newItem(), nil
	}
	return obj, err
}

func dropNameless(ctx context.Context, list runtime.Object) error {
	if !multicluster.IsWildcard(ctx) {
		return nil
	}
	items, err := meta.ExtractList(list)
	if err != nil {
		return err
	}
	named := slices.DeleteFunc(items, func(item runtime.Object) bool {
		obj, ok := item.(metav1.Object)
		return ok && obj.GetName() == ""
	})
	if len(named) == len(items) {
		return nil
	}
	return meta.SetList(list, named)
}
