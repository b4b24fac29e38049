package feed

import (
	"context"
	"strings"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// Replayer is a clientv3.Watcher that can also read the past, a step at a time.
type Replayer interface {
	// Replay returns the changes to covered keys from a revision up to next, which is at most end.
	Replay(ctx context.Context, covers func(key []byte) bool, from, end int64) (events []*clientv3.Event, next int64, err error)
}

// NeedsReplay reports whether a watch from this revision should begin with calls of
// Replay. Otherwise Watch would leave the catching up to etcd, where nothing can pace it.
func (f *Feed) NeedsReplay(from int64) bool {
	_, able := f.client.Watcher.(Replayer)
	f.mu.Lock()
	defer f.mu.Unlock()
	return able && from < f.history.complete
}

// Replay returns the first few changes that Watch would send, and the revision to go on from.
func (f *Feed) Replay(ctx context.Context, key string, from int64) (events []*clientv3.Event, next int64, err error) {
	w := watch{key: key, prefix: strings.HasSuffix(key, "/")}
	return f.client.Watcher.(Replayer).Replay(ctx, w.covers, from, f.Revision()+1)
}
