package store

import (
	"context"
	"fmt"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/kubernetes"

	"arbor.dev/arbor/pkg/keyspace"
)

// Anchor is an object, at one revision, that a new object depends on.
type Anchor struct {
	Key      keyspace.Key
	Revision int64
}

// A Fence decides whether an object may be created at a key. It answers with
// an error for the client, or with the anchor that its consent rests on (nil
// for none). The create commits only while the anchor is unchanged, so nothing
// can slip into a workspace or namespace after its deletion has swept it.
//
// A fence must answer from state that the feed keeps current.
type Fence func(ctx context.Context, key keyspace.Key) (*Anchor, error)

// AddFence puts a fence before every create, the server's own too. Call it
// before the first write.
func (b *Backend) AddFence(fence Fence) { b.fences = append(b.fences, fence) }

// AddUpdateFence puts a fence before every update. Call it before the first write.
func (b *Backend) AddUpdateFence(fence Fence) { b.updateFences = append(b.updateFences, fence) }

// CheckFences gives the error that a create at this key would meet.
func (b *Backend) CheckFences(ctx context.Context, key keyspace.Key) error {
	_, err := anchors(ctx, b.fences, key)
	return err
}

func anchors(ctx context.Context, fences []Fence, key keyspace.Key) ([]clientv3.Cmp, error) {
	unchanged := make([]clientv3.Cmp, 0, len(fences)+1)
	for _, fence := range fences {
		anchor, err := fence(ctx, key)
		if err != nil {
			return nil, err
		}
		if anchor != nil {
			unchanged = append(unchanged, clientv3.Compare(clientv3.ModRevision(anchor.Key.String()), "=", anchor.Revision))
		}
	}
	return unchanged, nil
}

// writer fences creates and updates, and answers a write only when it is in force.
type writer struct {
	kubernetes.Interface
	backend *Backend
}

func parse(raw string) (keyspace.Key, error) {
	key, ok := keyspace.Parse(raw)
	if !ok {
		return key, fmt.Errorf("%q is not the key of an object", raw)
	}
	return key, nil
}

func (w writer) OptimisticPut(ctx context.Context, raw string, data []byte, revision int64, opts kubernetes.PutOptions) (resp kubernetes.PutResponse, err error) {
	key, err := parse(raw)
	if err != nil {
		return resp, err
	}
	if err := w.backend.admitWrite(ctx, key, data, revision); err != nil {
		return resp, err
	}
	if resp, err = w.put(ctx, key, raw, data, revision, opts); err != nil {
		return resp, explainNoSpace(key, err)
	}
	return resp, w.backend.settle(ctx, key.GroupResource, resp.Revision)
}

// put replaces the object at a revision, or creates one for revision 0.
func (w writer) put(ctx context.Context, key keyspace.Key, raw string, data []byte, revision int64, opts kubernetes.PutOptions) (kubernetes.PutResponse, error) {
	for {
		terms, err := w.backend.terms(ctx, key, revision == 0)
		if err != nil {
			return kubernetes.PutResponse{}, err
		}
		if revision != 0 && len(terms.If) == 0 {
			return w.Interface.OptimisticPut(ctx, raw, data, revision, opts)
		}
		txn, err := w.backend.client.Txn(ctx).
			If(append(terms.If, clientv3.Compare(clientv3.ModRevision(raw), "=", revision))...).
			Then(append(terms.Then, clientv3.OpPut(raw, string(data), clientv3.WithLease(opts.LeaseID)))...).
			Else(clientv3.OpGet(raw)).
			Commit()
		if err != nil {
			return kubernetes.PutResponse{}, err
		}
		resp := kubernetes.PutResponse{Succeeded: txn.Succeeded, Revision: txn.Header.Revision}
		if txn.Succeeded {
			return resp, nil
		}
		var stored int64
		if existing := txn.Responses[0].GetResponseRange().Kvs; len(existing) > 0 {
			resp.KV, stored = existing[0], existing[0].ModRevision
		}
		if stored != revision {
			return resp, nil
		}
		// An anchor has changed. Let the fences see how, and ask them again.
		if err := w.backend.feed.WaitFor(ctx, resp.Revision); err != nil {
			return resp, err
		}
	}
}

func (w writer) OptimisticDelete(ctx context.Context, raw string, revision int64, opts kubernetes.DeleteOptions) (resp kubernetes.DeleteResponse, err error) {
	key, err := parse(raw)
	if err != nil {
		return resp, err
	}
	if resp, err = w.Interface.OptimisticDelete(ctx, raw, revision, opts); err != nil {
		return resp, err
	}
	return resp, w.backend.settle(ctx, key.GroupResource, resp.Revision)
}
