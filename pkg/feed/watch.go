package feed

import (
	"context"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// A watch ends if its reader falls backlogBytes behind, or takes nothing for
// stallTimeout. The client resumes from the last version that it saw.
const (
	backlogBytes = 16 << 20
	stallTimeout = 10 * time.Second
)

// watch is the queue between the feed and one reader. It has a goroutine only
// while the reader is behind.
type watch struct {
	ctx    context.Context
	cancel context.CancelFunc
	key    string
	prefix bool
	out    chan clientv3.WatchResponse

	// Guarded by the feed's lock once the watch is attached.
	from        int64
	bookmarkDue time.Time // zero if the reader wants none

	mu       sync.Mutex
	backlog  []clientv3.WatchResponse
	bytes    int
	draining bool
	finished bool
}

func newWatch(ctx context.Context, key string, prefix bool) *watch {
	ctx, cancel := context.WithCancel(ctx)
	return &watch{ctx: ctx, cancel: cancel, key: key, prefix: prefix, out: make(chan clientv3.WatchResponse, 1)}
}

func (w *watch) covers(key []byte) bool {
	if w.prefix && len(key) > len(w.key) {
		key = key[:len(w.key)]
	}
	return string(key) == w.key
}

// takeBookmark reports whether a bookmark is due, and schedules the next.
func (w *watch) takeBookmark(now time.Time) bool {
	if now.Before(w.bookmarkDue) {
		return false
	}
	w.bookmarkDue = now.Add(bookmarkInterval)
	if deadline, ok := w.ctx.Deadline(); ok {
		if last := deadline.Add(-lastBookmark); last.After(now) && last.Before(w.bookmarkDue) {
			w.bookmarkDue = last
		}
	}
	return true
}

func responseSize(resp clientv3.WatchResponse) int {
	size := eventOverhead
	for _, event := range resp.Events {
		size += sizeOf(event)
	}
	return size
}

// send never blocks. Once it has dropped a response it drops all later ones, so
// the reader sees no gap.
func (w *watch) send(resp clientv3.WatchResponse) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.bytes > backlogBytes {
		w.cancel()
	}
	if w.ctx.Err() != nil {
		return
	}
	if !w.draining {
		select {
		case w.out <- resp:
			return
		default:
			w.draining = true
			go w.drain()
		}
	}
	w.backlog = append(w.backlog, resp)
	w.bytes += responseSize(resp)
}

func (w *watch) drain() {
	for {
		w.mu.Lock()
		if len(w.backlog) == 0 || w.ctx.Err() != nil {
			w.backlog, w.draining = nil, false
			if w.finished {
				close(w.out)
			}
			w.mu.Unlock()
			return
		}
		resp := w.backlog[0]
		w.backlog[0] = clientv3.WatchResponse{}
		w.backlog = w.backlog[1:]
		w.bytes -= responseSize(resp)
		w.mu.Unlock()

		select {
		case w.out <- resp:
		case <-w.ctx.Done():
		case <-time.After(stallTimeout):
			w.cancel()
		}
	}
}

// finish closes the reader's channel, or leaves that to drain. It is called
// once, after the context has ended.
func (w *watch) finish() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.finished = true
	if !w.draining {
		close(w.out)
	}
}
