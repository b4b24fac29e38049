package feed

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/protobuf/proto"
)

func TestReplayTellsWhatEtcdWould(t *testing.T) {
	const largest = 200 << 10
	f, random := newFixture(t), rand.New(rand.NewPCG(1, 1))
	first := f.put("a/0", "")
	for range 200 {
		// Several changes share a revision, as when a lease ends.
		var ops []clientv3.Op
		for _, n := range random.Perm(4)[:1+random.IntN(2)] {
			key := fmt.Sprintf("%s%s/%d", prefix, []string{"a", "a1"}[random.IntN(2)], n)
			op := clientv3.OpPut(key, strings.Repeat("x", []int{0, 10, 10, largest}[random.IntN(4)]))
			if random.IntN(3) == 0 {
				op = clientv3.OpDelete(key)
			}
			ops = append(ops, op)
		}
		if _, err := f.client.Txn(f.ctx).Then(ops...).Commit(); err != nil {
			t.Fatal(err)
		}
	}
	last := f.put("a/0", "last")
	f.start()

	for key, opts := range map[string][]clientv3.OpOption{"a/": {clientv3.WithPrefix()}, "a/0": nil} {
		var want, got []*clientv3.Event
		for resp := range f.client.Watch(f.ctx, prefix+key, append(opts, clientv3.WithRev(first), clientv3.WithPrevKV())...) {
			if want = append(want, resp.Events...); want[len(want)-1].Kv.ModRevision == last {
				break
			}
		}
		for from := first; f.feed.NeedsReplay(from); {
			events, next, err := f.feed.Replay(f.ctx, prefix+key, from)
			if err != nil {
				t.Fatal(err)
			}
			if held := responseSize(clientv3.WatchResponse{Events: events}); held > 7*largest {
				t.Errorf("%s: one step holds %d bytes", key, held)
			}
			got, from = append(got, events...), next
		}
		if !slices.EqualFunc(got, want, func(a, b *clientv3.Event) bool { return proto.Equal(a, b) }) {
			t.Errorf("%s: the %d changes differ from etcd's %d", key, len(got), len(want))
		}
	}

	if _, err := f.client.Compact(f.ctx, last); err != nil {
		t.Fatal(err)
	}
	if _, _, err := f.feed.Replay(f.ctx, prefix+"quiet/", first); !errors.Is(err, rpctypes.ErrCompacted) {
		t.Errorf("a replay of what is compacted gave %v", err)
	}
}
