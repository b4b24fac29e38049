package store

import (
	"bytes"
	"context"
	"fmt"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/kubernetes"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/json"

	"arbor.dev/arbor/pkg/etcd/scan"
	"arbor.dev/arbor/pkg/keyspace"
)

var protobufMagic = []byte("k8s\x00")

// Entry is one object as it is stored. Working on entries needs no schema and
// no conversion, so nothing that a tenant has broken can get in its way.
type Entry struct {
	keyspace.Key
	Revision int64
	Value    []byte
}

// Scan visits the entries under each of the prefixes (see keyspace.Location).
// It reads in pages, each at the revision of its time, so the visitor may write.
// Many small ranges cost one round trip together.
func (b *Backend) Scan(ctx context.Context, prefixes []string, visit func(Entry) error) error {
	return b.scan(ctx, prefixes, visit)
}

// ScanAt is Scan with every page read at one revision.
func (b *Backend) ScanAt(ctx context.Context, revision int64, prefixes []string, visit func(Entry) error) error {
	return b.scan(ctx, prefixes, visit, clientv3.WithRev(revision))
}

// ScanKeys is Scan without the values.
func (b *Backend) ScanKeys(ctx context.Context, prefixes []string, visit func(Entry) error) error {
	return b.scan(ctx, prefixes, visit, clientv3.WithKeysOnly())
}

func (b *Backend) scan(ctx context.Context, prefixes []string, visit func(Entry) error, opts ...clientv3.OpOption) error {
	ranges := make([]scan.Range, len(prefixes))
	for i, prefix := range prefixes {
		ranges[i] = scan.Prefix(prefix)
	}
	return scan.Each(ctx, b.client.KV, ranges, func(kv *mvccpb.KeyValue) error {
		if key, ok := keyspace.Parse(string(kv.Key)); ok {
			return visit(Entry{Key: key, Revision: kv.ModRevision, Value: kv.Value})
		}
		return nil
	}, opts...)
}

// Get reads one entry, and reports whether it exists.
func (b *Backend) Get(ctx context.Context, key keyspace.Key) (Entry, bool, error) {
	resp, err := b.client.Kubernetes.Get(ctx, key.String(), kubernetes.GetOptions{})
	if err != nil || resp.KV == nil {
		return Entry{}, false, err
	}
	return Entry{Key: key, Revision: resp.KV.ModRevision, Value: resp.KV.Value}, true, nil
}

// Count is the number of objects under a prefix.
func (b *Backend) Count(ctx context.Context, prefix string) (int64, error) {
	return b.client.Kubernetes.Count(ctx, prefix, kubernetes.CountOptions{})
}

// Remove deletes an entry, whatever its finalizers, unless it has changed since
// it was read. It reports whether the object is gone.
func (b *Backend) Remove(ctx context.Context, entry Entry) (bool, error) {
	resp, err := b.client.Kubernetes.OptimisticDelete(ctx, entry.String(), entry.Revision, kubernetes.DeleteOptions{GetOnFailure: true})
	return err == nil && resp.KV == nil, err
}

// UndecodableError reports a stored value that is no object.
type UndecodableError struct {
	Key keyspace.Key
	Err error
}

func (e *UndecodableError) Error() string { return fmt.Sprintf("decoding %s: %v", e.Key, e.Err) }
func (e *UndecodableError) Unwrap() error { return e.Err }

// Metadata decodes only the metadata of a stored value, of any kind. It has no
// resource version.
func (b *Backend) Metadata(ctx context.Context, key keyspace.Key, stored []byte) (*metav1.ObjectMeta, error) {
	data, err := b.Decrypt(ctx, key, stored)
	if err != nil {
		return nil, err
	}
	var partial metav1.PartialObjectMetadata
	if body, ok := bytes.CutPrefix(data, protobufMagic); ok {
		// Every kind has its metadata in field 1, as PartialObjectMetadata does.
		var envelope runtime.Unknown
		if err = envelope.Unmarshal(body); err == nil {
			err = partial.Unmarshal(envelope.Raw)
		}
	} else {
		err = json.Unmarshal(data, &partial)
	}
	if err != nil {
		return nil, &UndecodableError{Key: key, Err: err}
	}
	return &partial.ObjectMeta, nil
}
