package store

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apiserver/pkg/endpoints/request"

	"arbor.dev/arbor/pkg/keyspace"
)

// jitterBytes is what an object may gain and not count as growing: a timestamp, a field manager.
const jitterBytes = 256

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

// admitSize judges a write of so many bytes.
func (b *Backend) admitSize(ctx context.Context, key keyspace.Key, size int, creates bool) error {
	if b.room == nil {
		return nil
	}
	cause := b.room.CheckRoom()
	if cause == nil || !clientWrites(ctx) {
		return nil
	}
	if !creates {
		old, exists, err := b.Get(ctx, key)
		if err != nil || !exists {
			return err
		}
		// A controller may have to report on an object before it lets go of it.
		if meta, err := b.Metadata(ctx, key, old.Value); err == nil && meta.DeletionTimestamp != nil {
			return nil
		}
		if size <= len(old.Value)+jitterBytes {
			if cause = b.room.CheckRewrite(size); cause == nil {
				return nil
			}
		}
	}
	return noRoom(key, fmt.Sprintf("%v; nothing can be created or enlarged until objects or workspaces are deleted, or the operator adds room", cause))
}

func clientWrites(ctx context.Context) bool {
	info, ok := request.RequestInfoFrom(ctx)
	return ok && (info.Verb == "create" || info.Verb == "update" || info.Verb == "patch")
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
