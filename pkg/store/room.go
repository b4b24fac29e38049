package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/json"
	"k8s.io/apiserver/pkg/endpoints/request"

	"arbor.dev/arbor/pkg/keyspace"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

// jitterBytes is what an object may gain and not count as growing: a timestamp, a field manager.
const jitterBytes = 256

// reportBytes is what a controller may write on an object before it lets go of it.
const reportBytes = 16 << 10

// Room says why there is none for a write, or returns nil.
type Room interface {
	// CheckRoom is for a create, and for an update that enlarges an object.
	CheckRoom() error
	// CheckRewrite is for any other update. It is asked only if CheckRoom objects.
	CheckRewrite(size int) error
}

// LimitBy has clients' writes refused while there is no room for them. All that a deletion needs
// still works, and so do the server's own writes, which finish what was accepted earlier. Call it
// before the first write.
func (b *Backend) LimitBy(room Room) { b.room = room }

// admitWrite judges a value that is to replace the one at a revision, or none for revision 0.
func (b *Backend) admitWrite(ctx context.Context, key keyspace.Key, value []byte, revision int64) error {
	if b.room == nil {
		return nil
	}
	cause := b.room.CheckRoom()
	if cause == nil || !clientWrites(ctx) {
		return nil
	}
	if revision != 0 {
		old, exists, err := b.Get(ctx, key)
		// A write that was overtaken fails, and is judged when it is tried again.
		if err != nil || !exists || old.Revision != revision {
			return err
		}
		if b.advancesDeletion(ctx, key, old.Value, value) {
			return nil
		}
		if len(value) <= len(old.Value)+jitterBytes {
			if cause = b.room.CheckRewrite(len(value)); cause == nil {
				return nil
			}
		}
	}
	return noRoom(key, fmt.Sprintf("%v; nothing can be created or enlarged until objects or workspaces are deleted, or the operator adds room", cause))
}

// advancesDeletion reports whether a write begins a deletion, removes something that it waits
// for, or is a small one on the way.
func (b *Backend) advancesDeletion(ctx context.Context, key keyspace.Key, old, next []byte) bool {
	after, deleting := b.holds(ctx, key, next)
	if !deleting || len(next) > len(old)+reportBytes {
		return false
	}
	before, begun := b.holds(ctx, key, old)
	return !begun || after < before || len(next) <= reportBytes
}

// holds counts what the deletion of a stored object waits for, and reports whether it has begun.
func (b *Backend) holds(ctx context.Context, key keyspace.Key, stored []byte) (n int, deleting bool) {
	meta, err := b.Metadata(ctx, key, stored)
	if err != nil || meta.DeletionTimestamp == nil {
		return 0, false
	}
	data, _ := b.Decrypt(ctx, key, stored) // Metadata could
	switch key.GroupResource {
	case corev1.Resource("namespaces"):
		var envelope runtime.Unknown
		var ns corev1.Namespace
		if envelope.Unmarshal(bytes.TrimPrefix(data, protobufMagic)) == nil && ns.Unmarshal(envelope.Raw) == nil {
			n = len(ns.Spec.Finalizers)
		}
	case corev1alpha1.Resource("logicalclusters"):
		var lc corev1alpha1.LogicalCluster
		if json.Unmarshal(data, &lc) == nil {
			n = len(lc.Status.Terminators)
		}
	}
	return n + len(meta.Finalizers), true
}

func clientWrites(ctx context.Context) bool {
	info, ok := request.RequestInfoFrom(ctx)
	return ok && slices.Contains([]string{"create", "update", "patch", "delete", "deletecollection"}, info.Verb)
}

// explainNoSpace turns etcd's own refusal into a Status, and passes other errors on.
func explainNoSpace(key keyspace.Key, err error) error {
	if errors.Is(err, rpctypes.ErrNoSpace) {
		return noRoom(key, "etcd has reached its quota, and takes no write until it is compacted and defragmented")
	}
	return err
}

func noRoom(key keyspace.Key, why string) error {
	return &apierrors.StatusError{ErrStatus: metav1.Status{
		Status: metav1.StatusFailure, Code: http.StatusInsufficientStorage, Reason: "InsufficientStorage",
		Message: fmt.Sprintf("cannot store %s %q: the shard's storage is full: %s", key.GroupResource, key.Name, why),
		Details: &metav1.StatusDetails{Group: key.Group, Kind: key.Resource, Name: key.Name},
	}}
}
