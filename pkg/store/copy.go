package store

import (
	"context"
	"errors"

	clientv3 "go.etcd.io/etcd/client/v3"
	"k8s.io/apiserver/pkg/storage/value"

	"arbor.dev/arbor/pkg/keyspace"
)

// ErrOvertaken says that another replica has written copies from the same source meanwhile.
var ErrOvertaken = errors.New("another replica wrote the copies first")

// GetShared is Get for an object that may be on another shard: it reads the
// original or the copy, whichever this shard has.
func (b *Backend) GetShared(ctx context.Context, key keyspace.Key) (Entry, bool, error) {
	if entry, exists, err := b.Get(ctx, key); exists || err != nil {
		return entry, exists, err
	}
	key.Location = key.Copy()
	return b.Get(ctx, key)
}

// CopyWriter writes copies of one source's objects. Its writes fail once
// another writer for that source has written, so what is fetched after
// NewCopyWriter can never replace something newer.
type CopyWriter struct {
	backend  *Backend
	marker   string
	revision int64
}

// NewCopyWriter starts a round of copying from a source.
func (b *Backend) NewCopyWriter(ctx context.Context, source string) (*CopyWriter, error) {
	w := &CopyWriter{backend: b, marker: "/arbor/copied/" + source}
	resp, err := b.client.KV.Get(ctx, w.marker)
	if err != nil {
		return nil, err
	}
	if len(resp.Kvs) > 0 {
		w.revision = resp.Kvs[0].ModRevision
	}
	return w, nil
}

// Put stores the copy of an object, encrypted as the original would be here.
func (w *CopyWriter) Put(ctx context.Context, original keyspace.Key, data []byte) error {
	key := keyspace.Key{Location: original.Copy(), Ref: original.Ref}.String()
	stored, err := w.backend.transformer(original.GroupResource).TransformToStorage(ctx, data, value.DefaultContext(key))
	if err != nil {
		return err
	}
	return w.commit(ctx, clientv3.OpPut(key, string(stored)))
}

// Delete removes the copy of an object.
func (w *CopyWriter) Delete(ctx context.Context, original keyspace.Key) error {
	return w.commit(ctx, clientv3.OpDelete(keyspace.Key{Location: original.Copy(), Ref: original.Ref}.String()))
}

func (w *CopyWriter) commit(ctx context.Context, op clientv3.Op) error {
	txn, err := w.backend.client.Txn(ctx).
		If(clientv3.Compare(clientv3.ModRevision(w.marker), "=", w.revision)).
		Then(op, clientv3.OpPut(w.marker, "")).
		Commit()
	if err != nil {
		return err
	}
	if !txn.Succeeded {
		return ErrOvertaken
	}
	w.revision = txn.Header.Revision
	return nil
}
