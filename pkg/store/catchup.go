package store

import (
	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"k8s.io/apiserver/pkg/storage"

	"arbor.dev/arbor/pkg/etcd/scan"
)

const (
	// A narrowed watch reads its initial objects in pages of about pageBytes. The first is
	// short, since nothing is known yet of their size.
	firstPage = 8
	pageBytes = 1 << 20
	// skippedBytes is what passing over one revision in a replay counts for.
	skippedBytes = 16
)

// catchUp sends what only storage has, and returns the revision that it has reached.
// One reservation covers it all: a watch that is enlarged must not wait for another.
func (w *watcher) catchUp(after int64, initial bool) (int64, error) {
	changes := w.backend.feed
	if !initial && !changes.NeedsReplay(after+1) {
		return after, nil
	}
	objects := 2 // a change's value, and the previous one
	if initial && w.opts.Recursive {
		objects = scan.PageSize
	}
	release, err := w.allowance.Reserve(w.ctx, objects)
	if err != nil {
		return 0, err
	}
	defer release()
	if initial {
		after, err = w.sendInitial(after)
	}
	for err == nil && changes.NeedsReplay(after+1) {
		after, err = w.replay(after)
	}
	return after, err
}

func (w *watcher) replay(after int64) (int64, error) {
	events, next, err := w.backend.feed.Replay(w.ctx, w.key, after+1)
	if err == nil {
		err = w.sendEvents(events)
	}
	if err != nil {
		return 0, err
	}
	select {
	case <-w.wanted:
		return 0, w.makeWay(next - 1)
	case <-w.ctx.Done():
		return 0, w.ctx.Err()
	default:
	}
	// What was read has cost time, whether or not it was sent.
	bytes := int(next-after) * skippedBytes
	for _, event := range events {
		bytes += len(event.Kv.Value) + len(event.PrevKv.GetValue())
	}
	return next - 1, w.allowance.Pace(w.ctx, bytes)
}

// sendInitial sends the present objects, and returns the revision that they are of.
func (w *watcher) sendInitial(notBefore int64) (int64, error) {
	present, err := w.backend.client.KV.Get(w.ctx, w.key, clientv3.WithCountOnly())
	if err != nil {
		return 0, err
	}
	revision := present.Header.Revision
	if revision < notBefore {
		return 0, storage.NewTooLargeResourceVersionError(uint64(notBefore), uint64(revision), 1)
	}
	if err := w.backend.settle(w.ctx, w.location.GroupResource, revision); err != nil {
		return 0, err
	}
	err = w.eachAt(revision, func(kv *mvccpb.KeyValue) error { return w.sendChange(kv, nil, kv.ModRevision) })
	if err == nil && w.opts.SendInitialEvents != nil && w.opts.Predicate.AllowWatchBookmarks {
		err = w.sendBookmark(revision, true)
	}
	return revision, err
}

func (w *watcher) eachAt(revision int64, visit func(*mvccpb.KeyValue) error) error {
	among := amongFrom(w.ctx)
	if among == nil {
		keys := scan.Range{From: w.key, End: w.key + "\x00"}
		if w.opts.Recursive {
			keys = scan.Prefix(w.key)
		}
		return scan.Each(w.ctx, w.backend.client.KV, []scan.Range{keys}, visit, clientv3.WithRev(revision))
	}
	for from, limit := w.key, int64(firstPage); ; {
		page, err := w.backend.pageAmong(w.ctx, among, w.key, from, limit, revision)
		if err != nil {
			return err
		}
		size := int64(1)
		for _, kv := range page.Kvs {
			if err := visit(kv); err != nil {
				return err
			}
			from, size = string(kv.Key)+"\x00", size+int64(len(kv.Value))
		}
		if !page.More {
			return nil
		}
		limit = max(1, min(8*limit, limit*pageBytes/size))
	}
}
