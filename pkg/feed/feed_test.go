package feed

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/etcd/etcdtest"
)

const prefix = "/registry/core/configmaps/"

type fixture struct {
	*testing.T
	ctx    context.Context
	client *clientv3.Client
	feed   *Feed
}

func newFixture(t *testing.T) *fixture {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	return &fixture{T: t, ctx: ctx, client: etcdtest.Start(t)}
}

func (f *fixture) start() *fixture {
	var err error
	if f.feed, err = New(f.ctx, f.client); err != nil {
		f.Fatal(err)
	}
	go func() { _ = f.feed.Run(f.ctx) }()
	return f
}

func (f *fixture) put(key, value string) int64 {
	resp, err := f.client.Put(f.ctx, prefix+key, value)
	if err != nil {
		f.Fatal(err)
	}
	return resp.Header.Revision
}

func (f *fixture) watch(key string, from int64) clientv3.WatchChan {
	return f.feed.Watch(f.ctx, prefix+key, from, false)
}

// revisionsUpTo reads a watch until it has reached a revision, or ends.
func revisionsUpTo(w clientv3.WatchChan, last int64) (revisions []int64) {
	for resp := range w {
		for _, event := range resp.Events {
			if revisions = append(revisions, event.Kv.ModRevision); event.Kv.ModRevision >= last {
				return revisions
			}
		}
	}
	return revisions
}

// Watches start before the feed's history, within it and ahead of it, while
// writes go on. Each must see its own keys' events, once and in order.
func TestWatchesMissNothing(t *testing.T) {
	f, random := newFixture(t), rand.New(rand.NewPCG(5, 6))
	keys := []string{"a/ns/x", "a/ns/x1", "a/ns1/x", "a1/ns/x", "a-1/ns/x"}
	written := map[int64]string{}
	var now int64
	write := func(key string) { now = f.put(key, "v"); written[now] = key }
	for range 30 {
		write(keys[random.IntN(len(keys))])
	}
	f.start()

	type opened struct {
		key  string
		from int64
		w    clientv3.WatchChan
	}
	var watches []opened
	for range 60 {
		key, from := []string{"a/", "a/ns/", "a/ns/x", "a1/"}[random.IntN(4)], 2+random.Int64N(now+2)
		watches = append(watches, opened{key, from, f.watch(key, from)})
		write(keys[random.IntN(len(keys))])
	}
	for range 3 {
		for _, key := range keys {
			write(key)
		}
	}

	for _, o := range watches {
		var want []int64
		for revision, key := range written {
			if revision >= o.from && (key == o.key || (strings.HasSuffix(o.key, "/") && strings.HasPrefix(key, o.key))) {
				want = append(want, revision)
			}
		}
		slices.Sort(want)
		if got := revisionsUpTo(o.w, want[len(want)-1]); !slices.Equal(got, want) {
			t.Errorf("%s from %d: got %v, want %v", o.key, o.from, got, want)
		}
	}
}

func TestStalledWatchEndsWithoutAGap(t *testing.T) {
	f := newFixture(t).start()
	first := f.feed.Revision() + 1
	stalled := f.watch("a/", first)
	var last int64
	for i := range backlogBytes>>20 + 5 {
		last = f.put(fmt.Sprint("a/ns/", i), strings.Repeat("x", 1<<20))
	}
	if err := f.feed.WaitFor(f.ctx, last); err != nil {
		t.Fatal(err)
	}
	got := revisionsUpTo(stalled, last)
	if f.ctx.Err() != nil || slices.Contains(got, last) {
		t.Fatalf("the watch was not ended; it gave %v", got)
	}
	for i, revision := range got {
		if revision != first+int64(i) {
			t.Fatalf("there is a gap in %v", got)
		}
	}
}

func TestCompactedRevisionIsAnError(t *testing.T) {
	f := newFixture(t)
	first, _ := f.put("a/ns/x", "1"), f.put("a/ns/x", "2")
	if _, err := f.client.Compact(f.ctx, f.put("a/ns/x", "3")); err != nil {
		t.Fatal(err)
	}
	if resp := <-f.start().watch("a/", first); !errors.Is(resp.Err(), rpctypes.ErrCompacted) {
		t.Errorf("got %+v", resp)
	}
}

func TestBookmarkCarriesOtherTenantsProgress(t *testing.T) {
	f := newFixture(t).start()
	revision := f.put("b/ns/x", "1")
	if err := f.feed.WaitFor(f.ctx, revision); err != nil {
		t.Fatal(err)
	}
	if resp := <-f.feed.Watch(f.ctx, prefix+"a/", revision, true); !resp.IsProgressNotify() || resp.Header.Revision != revision {
		t.Errorf("got %+v, want a bookmark at %d", resp, revision)
	}
}

func TestHandlersRunBeforeWaitersWake(t *testing.T) {
	f := newFixture(t).start()
	var seen []string
	f.feed.Subscribe(func(c Change) {
		seen = append(seen, fmt.Sprintf("%s %s>%s %v", c.Ref, c.Previous, c.Value, c.Deleted()))
	}, schema.GroupResource{Resource: "configmaps"})
	f.feed.Subscribe(func(c Change) { t.Errorf("a handler for secrets got %v", c.Key) }, schema.GroupResource{Resource: "secrets"})
	f.put("a/ns/x", "1")
	f.put("a/ns/x", "2")
	if _, err := f.client.Delete(f.ctx, prefix+"a/ns/x"); err != nil {
		t.Fatal(err)
	}
	if err := f.feed.Sync(f.ctx); err != nil {
		t.Fatal(err)
	}
	if want := []string{"a|ns/x >1 false", "a|ns/x 1>2 false", "a|ns/x 2> true"}; !slices.Equal(seen, want) {
		t.Errorf("got %q, want %q", seen, want)
	}
}

func TestEventsOfOneRevisionComeTogether(t *testing.T) {
	f := newFixture(t).start()
	w := f.watch("a/", f.feed.Revision()+1)
	put := func(key string) clientv3.Op { return clientv3.OpPut(prefix+key, "") }
	if _, err := f.client.Txn(f.ctx).Then(put("a/1"), put("b/1"), put("a/2")).Commit(); err != nil {
		t.Fatal(err)
	}
	if resp := <-w; len(resp.Events) != 2 {
		t.Errorf("the first response has %v", resp.Events)
	}
}
