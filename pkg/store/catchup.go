package store

import (
	"math"

	clientv3 "go.etcd.io/etcd/client/v3"
	"k8s.io/apiserver/pkg/storage"
)

const (
	// A watch reads its initial objects in pages of about pageBytes. The first is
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
		objects = math.MaxInt32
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
		return next - 1, w.allowance.Pace(w.ctx, int(next-after)*skippedBytes)
	}
}

// sendInitial sends the present objects, and returns the revision that they are of.
func (w *watcher) sendInitial(notBefore int64) (revision int64, err error) {
	from, limit := w.key, int64(firstPage)
	for more := true; more; {
		page, err := w.page(from, limit, revision)
		if err != nil {
			return 0, err
		}
		if revision == 0 {
			if revision = page.Header.Revision; revision < notBefore {
				return 0, storage.NewTooLargeResourceVersionError(uint64(notBefore), uint64(revision), 1)
			}
			if err := w.backend.settle(w.ctx, w.location.GroupResource, revision); err != nil {
				return 0, err
			}
		}
		size := int64(1)
		for _, kv := range page.Kvs {
			if err := w.sendChange(kv, nil, kv.ModRevision); err != nil {
				return 0, err
			}
			from, size = string(kv.Key)+"\x00", size+int64(len(kv.Value))
		}
		more, limit = page.More, max(1, min(8*limit, limit*pageBytes/size))
	}
	if w.opts.SendInitialEvents != nil && w.opts.Predicate.AllowWatchBookmarks {
		return revision, w.sendBookmark(revision, true)
	}
	return revision, nil
}

func (w *watcher) page(from string, limit, revision int64) (*clientv3.GetResponse, error) {
	if among := amongFrom(w.ctx); among != nil {
		return w.backend.pageAmong(w.ctx, among, w.key, from, limit, revision)
	}
	// In process, etcd takes an empty end for no end at all.
	end := w.key + "\x00"
	if w.opts.Recursive {
		end = clientv3.GetPrefixRangeEnd(w.key)
	}
	return w.backend.client.KV.Get(w.ctx, from, clientv3.WithRange(end), clientv3.WithLimit(limit), clientv3.WithRev(revision))
}
