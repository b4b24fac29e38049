package feed

import (
	"bytes"
	"context"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
)

const (
	tickInterval = time.Second

	// A watch gets a bookmark soon after it starts, then now and again, and one
	// just before it times out, so that its successor starts within the history.
	firstBookmark    = time.Second
	bookmarkInterval = time.Minute
	lastBookmark     = 2 * tickInterval
)

// Watch is an etcd watch, with previous values, served from the feed. Unlike
// etcd's own it starts at once, and ends if its reader stalls instead of
// buffering without bound. A key that ends in a slash is a prefix.
func (f *Feed) Watch(ctx context.Context, key string, from int64, bookmarks bool) clientv3.WatchChan {
	w := newWatch(ctx, key, strings.HasSuffix(key, "/"))
	if bookmarks {
		w.bookmarkDue = time.Now().Add(firstBookmark)
	}
	context.AfterFunc(w.ctx, func() { f.detach(w) })
	if !f.attach(w, from) {
		go f.catchUp(w, from)
	}
	return w.out
}

// attach has the feed serve w from a revision on, if the history reaches that far.
func (f *Feed) attach(w *watch, from int64) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	records, ok := f.history.since(from)
	if !ok {
		return false
	}
	if w.ctx.Err() != nil {
		return true
	}
	w.from = from
	var missed []*clientv3.Event
	for _, r := range records {
		if w.covers(r.event.Kv.Key) {
			missed = append(missed, r.event)
		}
	}
	if len(missed) > 0 {
		w.send(clientv3.WatchResponse{Events: missed})
	}
	if f.watches[w.key] == nil {
		f.watches[w.key] = map[*watch]struct{}{}
	}
	f.watches[w.key][w] = struct{}{}
	return true
}

func (f *Feed) detach(w *watch) {
	f.mu.Lock()
	delete(f.watches[w.key], w)
	if len(f.watches[w.key]) == 0 {
		delete(f.watches, w.key)
	}
	f.mu.Unlock()
	w.finish()
}

// catchUp serves w from etcd until it has come within the history.
func (f *Feed) catchUp(w *watch, from int64) {
	ctx, cancel := context.WithCancel(w.ctx)
	defer cancel()
	opts := []clientv3.OpOption{clientv3.WithRev(from), clientv3.WithPrevKV(), clientv3.WithProgressNotify()}
	if w.prefix {
		opts = append(opts, clientv3.WithPrefix())
	}
	for resp := range f.client.Watch(ctx, w.key, opts...) {
		if resp.Err() != nil {
			// The reader ends the watch when it has seen the error.
			w.send(resp)
			return
		}
		reached := resp.Header.GetRevision()
		if n := len(resp.Events); n > 0 {
			reached = resp.Events[n-1].Kv.ModRevision
		}
		if f.WaitFor(ctx, reached) != nil {
			break
		}
		if len(resp.Events) > 0 || !w.bookmarkDue.IsZero() {
			w.send(resp)
		}
		if f.attach(w, max(from, reached+1)) {
			return
		}
	}
	w.cancel()
}

// fanOut hands each watch its events of one revision together. A watch that ended
// among them could not be resumed.
func (f *Feed) fanOut(events []*clientv3.Event) {
	if len(f.watches) == 0 {
		return
	}
	if len(events) == 1 {
		f.eachWatch(events[0].Kv, func(w *watch) { w.send(clientv3.WatchResponse{Events: events}) })
		return
	}
	covered := map[*watch][]*clientv3.Event{}
	for _, event := range events {
		f.eachWatch(event.Kv, func(w *watch) { covered[w] = append(covered[w], event) })
	}
	for w, events := range covered {
		w.send(clientv3.WatchResponse{Events: events})
	}
}

// eachWatch visits the watches on a key and on each of its prefixes.
func (f *Feed) eachWatch(kv *mvccpb.KeyValue, visit func(*watch)) {
	for end := 0; end < len(kv.Key); {
		if slash := bytes.IndexByte(kv.Key[end:], '/'); slash >= 0 {
			end += slash + 1
		} else {
			end = len(kv.Key)
		}
		for w := range f.watches[string(kv.Key[:end])] {
			if kv.ModRevision >= w.from && w.covers(kv.Key) {
				visit(w)
			}
		}
	}
}

func (f *Feed) tick(ctx context.Context) {
	ticker := time.NewTicker(tickInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case now := <-ticker.C:
			f.mu.Lock()
			f.bookmark(now)
			f.history.trim(now)
			f.mu.Unlock()
		}
	}
}

func (f *Feed) bookmark(now time.Time) {
	header := &etcdserverpb.ResponseHeader{Revision: f.Revision()}
	for _, watches := range f.watches {
		for w := range watches {
			// A watch that starts ahead of the feed must not be sent back in time.
			if !w.bookmarkDue.IsZero() && header.Revision >= w.from-1 && w.takeBookmark(now) {
				w.send(clientv3.WatchResponse{Header: header})
			}
		}
	}
}
