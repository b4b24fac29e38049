// Package store puts upstream's etcd3 storage to work for many logical
// clusters: scoped keys, one etcd client, watches from the change feed, and no
// watch cache.
package store

import (
	"context"
	"fmt"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/kubernetes"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apiserver/pkg/registry/generic"
	"k8s.io/apiserver/pkg/storage"
	"k8s.io/apiserver/pkg/storage/etcd3"
	"k8s.io/apiserver/pkg/storage/storagebackend"
	"k8s.io/apiserver/pkg/storage/storagebackend/factory"
	"k8s.io/apiserver/pkg/storage/value"
	"k8s.io/apiserver/pkg/storage/value/encrypt/identity"
	"k8s.io/client-go/tools/cache"

	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/staging/multicluster"
)

// Backend is the shard's storage.
type Backend struct {
	client       *kubernetes.Client
	feed         *feed.Feed
	transformers value.ResourceTransformers
	room         Room
	recent       recentLists
	fences       []Fence
	updateFences []Fence
	meters       []Meter
}

// New makes a backend. With nil transformers nothing is encrypted.
func New(client *clientv3.Client, changes *feed.Feed, transformers value.ResourceTransformers) *Backend {
	view := clientv3.NewCtxClient(client.Ctx())
	view.KV, view.Lease = client.KV, client.Lease

	b := &Backend{client: &kubernetes.Client{Client: view}, feed: changes, transformers: transformers}
	b.client.Kubernetes = writer{Interface: b.client, backend: b}
	return b
}

// Feed is the feed of this backend's changes.
func (b *Backend) Feed() *feed.Feed { return b.feed }

// RESTOptions is what a generic registry needs to keep its objects at a
// location. The storage that results owns no goroutine and needs no cleanup.
func (b *Backend) RESTOptions(location keyspace.Location, codec runtime.Codec, encodeAs runtime.GroupVersioner) generic.RESTOptions {
	config := storagebackend.Config{Prefix: keyspace.Root, Codec: codec, EncodeVersioner: encodeAs}
	return generic.RESTOptions{
		StorageConfig:           config.ForResource(location.GroupResource),
		ResourcePrefix:          location.ResourcePrefix(),
		EnableGarbageCollection: true,
		DeleteCollectionWorkers: 1,
		Decorator: func(_ *storagebackend.ConfigForResource, prefix string, _ func(runtime.Object) (string, error),
			newObject, newList func() runtime.Object, _ storage.AttrFunc, _ storage.IndexerFuncs, _ *cache.Indexers,
		) (storage.Interface, factory.DestroyFunc, error) {
			versioner := storage.APIObjectVersioner{}
			raw, err := etcd3.New(b.client, nil, codec, newObject, newList, keyspace.Root, prefix, metricsLabel(location),
				lenientTransformer{etcd3.WithCorruptObjErrorHandlingTransformer(b.transformer(location.GroupResource))}, etcd3.NewDefaultLeaseManagerConfig(),
				lenientDecoder{etcd3.WithCorruptObjErrorHandlingDecoder(pausingDecoder{etcd3.NewDefaultDecoder(codec, versioner)}), location}, versioner)
			if err != nil {
				return nil, nil, fmt.Errorf("storage for %s: %w", location, err)
			}
			// With these, an error names the object that is damaged, and Kubernetes' unsafe deletion removes it.
			naming := etcd3.NewStoreWithUnsafeCorruptObjectDeletion(raw, location.GroupResource)
			return multicluster.Scope(reader{Interface: naming, backend: b, location: location, codec: codec, newObject: newObject}, prefix), func() {}, nil
		},
	}
}

// metricsLabel keeps names that tenants choose out of metric series.
func metricsLabel(location keyspace.Location) schema.GroupResource {
	if location.Origin != "" {
		return schema.GroupResource{Resource: keyspace.CustomResources}
	}
	return location.GroupResource
}

func (b *Backend) transformer(resource schema.GroupResource) value.Transformer {
	if b.transformers == nil {
		return identity.NewEncryptCheckTransformer()
	}
	return b.transformers.TransformerForResource(resource)
}

// Decrypt turns a stored value into what a codec reads.
func (b *Backend) Decrypt(ctx context.Context, key keyspace.Key, stored []byte) ([]byte, error) {
	data, _, err := b.transformer(key.Original().GroupResource).TransformFromStorage(ctx, stored, value.DefaultContext(key.String()))
	if err != nil && !needsKMS(stored) {
		return nil, &UndecodableError{Key: key, Err: fmt.Errorf("decrypting it: %w", err)}
	} else if err != nil {
		return nil, fmt.Errorf("decrypting %s: %w", key, err)
	}
	return data, nil
}

// settle waits until whatever tracks the resource has seen the revision.
func (b *Backend) settle(ctx context.Context, resource schema.GroupResource, revision int64) error {
	if b.feed.Revision() >= revision || !b.feed.Tracks(resource) {
		return nil
	}
	return b.feed.WaitFor(ctx, revision)
}
