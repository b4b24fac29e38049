package feed

import (
	"context"
	"time"
)

const (
	// maxStaleness is how long a replica trusts its feed without asking etcd.
	maxStaleness = 500 * time.Millisecond
	// freshTimeout outlasts an election in etcd.
	freshTimeout = 10 * time.Second
)

// Fresh returns once the feed has seen all that any replica wrote more than half
// a second ago. A watch that etcd has stopped serving gives no sign of it, so
// without this a revoked right could live on in a cache.
func (f *Feed) Fresh(ctx context.Context) error {
	if confirmed := f.confirmed.Load(); confirmed != nil && time.Since(*confirmed) < maxStaleness {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, freshTimeout)
	defer cancel()
	return f.Sync(ctx)
}

// restartIfStalled calls restart when somebody has waited a whole tick for a feed
// that did not move. The new watch may reach another member of etcd.
func (f *Feed) restartIfStalled(ctx context.Context, restart func()) {
	ticker := time.NewTicker(tickInterval)
	defer ticker.Stop()
	var before chan struct{}
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		f.mu.Lock()
		waiting := f.advanced
		f.mu.Unlock()
		if waiting != nil && waiting == before {
			restart()
			return
		}
		before = waiting
	}
}
