package etcd

import (
	"bytes"
	"context"
	"errors"

	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/etcdserver"
	"go.etcd.io/etcd/server/v3/storage/mvcc"
	"go.etcd.io/etcd/server/v3/storage/schema"
	"google.golang.org/protobuf/proto"

	"arbor.dev/arbor/pkg/protofield"
)

// One step of a replay looks at so many revisions, and ends early once it holds so many bytes.
const (
	replayRevisions = 1000
	replayBytes     = 256 << 10
)

// keyField is the number of the key in an encoded KeyValue.
const keyField = 1

// replayer reads past changes from the embedded etcd's database. For a watch that starts in
// the past, etcd itself copies all changes since, of all keys, and no write proceeds meanwhile.
type replayer struct {
	clientv3.Watcher
	server *etcdserver.EtcdServer
}

// Replay implements feed.Replayer.
func (r replayer) Replay(ctx context.Context, covers func(key []byte) bool, from, end int64) (events []*clientv3.Event, next int64, err error) {
	store := r.server.KV()
	// Watchers hear of a write just before it can be read.
	next = max(from, min(end, from+replayRevisions, store.Rev()+1))
	if events, next, err = r.stored(covers, from, next); err != nil {
		return nil, 0, err
	}
	// A compaction is announced before it removes anything, so asking afterwards is enough.
	if from < store.FirstRev() {
		return nil, 0, rpctypes.ErrCompacted
	}
	size := 0
	for i, event := range events {
		revision := event.Kv.ModRevision
		if size > replayBytes && revision > events[i-1].Kv.ModRevision {
			return events[:i], revision, nil
		}
		if !event.IsCreate() {
			before, err := store.Range(ctx, event.Kv.Key, nil, mvcc.RangeOptions{Rev: revision - 1})
			if errors.Is(err, mvcc.ErrCompacted) {
				return nil, 0, rpctypes.ErrCompacted
			} else if err != nil {
				return nil, 0, err
			}
			if len(before.KVs) > 0 {
				event.PrevKv = before.KVs[0]
			}
		}
		size += len(event.PrevKv.GetValue())
	}
	return events, next, nil
}

// stored is Replay without the previous values. It copies only the changes that are covered.
func (r replayer) stored(covers func([]byte) bool, from, end int64) (events []*clientv3.Event, next int64, err error) {
	at := func(revision int64) []byte { return mvcc.RevToBytes(mvcc.Revision{Main: revision}, mvcc.NewRevBytes()) }
	tx := r.server.Backend().ConcurrentReadTx()
	defer tx.RUnlock()
	places, records := tx.UnsafeRange(schema.Key, at(from), at(end), 0)
	size := 0
	for i, record := range records {
		// The database's records are followed by those of etcd's buffer, which can repeat the last of them.
		if i > 0 && bytes.Compare(places[i], places[i-1]) <= 0 {
			break
		}
		if key, ok := protofield.Find(record, keyField); ok && !covers(key) {
			continue
		}
		revision := mvcc.BytesToRev(places[i]).Main
		if size > replayBytes && revision > events[len(events)-1].Kv.ModRevision {
			return events, revision, nil
		}
		event := &clientv3.Event{Kv: &mvccpb.KeyValue{}}
		if err := proto.Unmarshal(record, event.Kv); err != nil {
			return nil, 0, err
		}
		if mvcc.IsTombstone(places[i]) {
			event.Type, event.Kv.ModRevision = clientv3.EventTypeDelete, revision
		}
		events, size = append(events, event), size+len(record)
	}
	return events, end, nil
}
