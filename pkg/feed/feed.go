// Package feed is the shard's one watch on etcd. It hands every change, in
// order, first to subscribers (the tree, caches, work queues) and then to the
// watches of clients, so whatever a watch reports is already in force.
package feed

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/klog/v2"

	"arbor.dev/arbor/pkg/keyspace"
)

const reconnectDelay = 100 * time.Millisecond

// Change is one write to one object. Its values are as stored, and shared: do
// not modify them.
type Change struct {
	keyspace.Key
	Revision int64
	// Value is nil after a deletion.
	Value []byte
	// Previous is nil after a creation.
	Previous []byte
}

// Deleted reports whether the object is gone.
func (c Change) Deleted() bool { return c.Value == nil }

// Latest is the object's value or, after a deletion, the last that it had.
func (c Change) Latest() []byte {
	if c.Deleted() {
		return c.Previous
	}
	return c.Value
}

// A Handler runs on the feed's only goroutine. It must be quick, and must not
// read or write storage, which may wait for the feed.
type Handler func(Change)

type subscription struct {
	handler   Handler
	resources []schema.GroupResource
	tracking  bool
}

// Feed follows etcd from the revision at which it was made.
type Feed struct {
	client *clientv3.Client

	// delivering is held from when handlers see a change until the revision has moved past it.
	delivering    sync.Mutex
	subscribing   sync.Mutex
	subscriptions atomic.Pointer[[]*subscription]

	// revision is the last that all handlers have seen.
	revision atomic.Int64
	// confirmed is when the last successful Sync began.
	confirmed atomic.Pointer[time.Time]

	mu       sync.Mutex
	advanced chan struct{} // closed when revision moves; nil while nobody waits
	history  history
	watches  map[string]map[*watch]struct{} // by key or prefix
}

// New makes a feed that starts at etcd's present revision. Nothing is delivered before Run.
func New(ctx context.Context, client *clientv3.Client) (*Feed, error) {
	f := &Feed{client: client, watches: map[string]map[*watch]struct{}{}}
	revision, err := f.storeRevision(ctx)
	if err != nil {
		return nil, err
	}
	f.revision.Store(revision)
	f.history.complete = revision + 1
	f.subscriptions.Store(&[]*subscription{})
	return f, nil
}

func (f *Feed) storeRevision(ctx context.Context) (int64, error) {
	resp, err := f.client.Get(ctx, keyspace.Root, clientv3.WithCountOnly())
	if err != nil {
		return 0, fmt.Errorf("reading etcd's revision: %w", err)
	}
	return resp.Header.Revision, nil
}

// Subscribe calls the handler for each later change to these resources, or to
// any resource if none is named, until cancel is called.
func (f *Feed) Subscribe(handler Handler, resources ...schema.GroupResource) (cancel func()) {
	return f.add(&subscription{handler: handler, resources: resources})
}

// SubscribeFromNow is Subscribe for all resources, for good. It returns a revision
// after which the handler sees every change, and before which none.
func (f *Feed) SubscribeFromNow(handler Handler) int64 {
	f.delivering.Lock()
	defer f.delivering.Unlock()
	f.add(&subscription{handler: handler})
	return f.Revision()
}

// Track is Subscribe for state that must never lag behind an answer: storage
// holds back each read and write of these resources until the handler has seen it.
func (f *Feed) Track(handler Handler, resources ...schema.GroupResource) (cancel func()) {
	return f.add(&subscription{handler: handler, resources: resources, tracking: true})
}

// Tracks reports whether the resource was named to Track.
func (f *Feed) Tracks(resource schema.GroupResource) bool {
	return slices.ContainsFunc(*f.subscriptions.Load(), func(s *subscription) bool {
		return s.tracking && slices.Contains(s.resources, resource)
	})
}

func (f *Feed) add(s *subscription) (cancel func()) {
	replace := func(edit func([]*subscription) []*subscription) {
		f.subscribing.Lock()
		defer f.subscribing.Unlock()
		edited := edit(slices.Clone(*f.subscriptions.Load()))
		f.subscriptions.Store(&edited)
	}
	replace(func(all []*subscription) []*subscription { return append(all, s) })
	return func() {
		replace(func(all []*subscription) []*subscription {
			return slices.DeleteFunc(all, func(other *subscription) bool { return other == s })
		})
	}
}

// Revision is the last revision that every handler has seen.
func (f *Feed) Revision() int64 { return f.revision.Load() }

// WaitFor returns once every handler has seen the revision.
func (f *Feed) WaitFor(ctx context.Context, revision int64) error {
	for f.revision.Load() < revision {
		f.mu.Lock()
		if f.revision.Load() >= revision {
			f.mu.Unlock()
			break
		}
		if f.advanced == nil {
			f.advanced = make(chan struct{})
		}
		advanced := f.advanced
		f.mu.Unlock()
		select {
		case <-advanced:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// Sync returns once every handler has seen all that was written before the call.
func (f *Feed) Sync(ctx context.Context) error {
	began := time.Now()
	revision, err := f.storeRevision(ctx)
	if err == nil {
		err = f.WaitFor(ctx, revision)
	}
	if err == nil {
		f.confirmed.Store(&began)
	}
	return err
}

// Run delivers changes until ctx ends. It fails only if etcd has dropped
// changes that the feed has not seen; nothing built on it can then be trusted.
func (f *Feed) Run(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go f.tick(ctx)
	for {
		err := f.follow(ctx)
		if errors.Is(err, rpctypes.ErrCompacted) {
			return fmt.Errorf("etcd compacted its history past revision %d, which this server had yet to read; restart it", f.Revision())
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(reconnectDelay):
			klog.FromContext(ctx).V(1).Info("Resuming the watch on etcd", "err", err)
		}
	}
}

// follow watches all keys, not only objects: that way each revision has an
// event, and WaitFor works for any of them.
func (f *Feed) follow(ctx context.Context) error {
	ctx, cancel := context.WithCancel(clientv3.WithRequireLeader(ctx))
	defer cancel()
	go f.restartIfStalled(ctx, cancel)
	for resp := range f.client.Watch(ctx, "\x00", clientv3.WithFromKey(), clientv3.WithPrevKV(), clientv3.WithRev(f.Revision()+1)) {
		if err := resp.Err(); err != nil {
			return err
		}
		if len(resp.Events) > 0 {
			f.delivering.Lock()
			f.notify(resp.Events)
			f.publish(resp.Events)
			f.delivering.Unlock()
		}
	}
	return ctx.Err()
}

func (f *Feed) notify(events []*clientv3.Event) {
	for _, event := range events {
		key, ok := keyspace.Parse(string(event.Kv.Key))
		if !ok {
			continue
		}
		change := Change{Key: key, Revision: event.Kv.ModRevision, Previous: event.PrevKv.GetValue()}
		if event.Type == clientv3.EventTypePut {
			if change.Value = event.Kv.Value; change.Value == nil {
				change.Value = []byte{}
			}
		}
		for _, s := range *f.subscriptions.Load() {
			if len(s.resources) == 0 || slices.Contains(s.resources, key.GroupResource) {
				s.handler(change)
			}
		}
	}
}

func (f *Feed) publish(events []*clientv3.Event) {
	f.mu.Lock()
	defer f.mu.Unlock()
	now := time.Now()
	first := 0
	for i, event := range events {
		f.history.add(event, now)
		if next := i + 1; next == len(events) || events[next].Kv.ModRevision != event.Kv.ModRevision {
			f.fanOut(events[first:next:next])
			first = next
		}
	}
	f.revision.Store(events[len(events)-1].Kv.ModRevision)
	if f.advanced != nil {
		close(f.advanced)
		f.advanced = nil
	}
}
