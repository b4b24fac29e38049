package tenant

import (
	"context"
	"fmt"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"arbor.dev/arbor/pkg/etcd/etcdtest"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/registry/kcpcore"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/tree"
)

// interruptedKV calls a function before each page of a scan.
type interruptedKV struct {
	clientv3.KV
	interrupt func()
}

func (kv *interruptedKV) Txn(ctx context.Context) clientv3.Txn {
	kv.interrupt()
	return kv.KV.Txn(ctx)
}

func TestUsageIsCountedOnceThoughHistoryIsCompacted(t *testing.T) {
	const (
		// objects take more than one page.
		objects = 300
		cluster = `{"apiVersion":"core.kcp.io/v1alpha1","kind":"LogicalCluster","metadata":{"name":"cluster","annotations":{"kcp.io/path":"root:a"}}}`
	)
	check := func(_ any, err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	ctx, etcd := t.Context(), etcdtest.Start(t)
	changes, err := feed.New(ctx, etcd)
	check(nil, err)
	kv, view := &interruptedKV{KV: etcd.KV, interrupt: func() {}}, clientv3.NewCtxClient(ctx)
	view.KV = kv
	backend := store.New(view, changes, nil)
	stores, err := kcpcore.Install(registry.New(backend))
	check(nil, err)
	directory, err := tree.Load(ctx, changes, stores.LogicalClusters)
	check(nil, err)
	go func() { _ = changes.Run(ctx) }()

	want := stored{objects: 1, bytes: int64(len(cluster))}
	check(etcd.Put(ctx, "/registry/core.kcp.io/logicalclusters/a/cluster", cluster))
	create := func() {
		check(etcd.Put(ctx, fmt.Sprint("/registry/core/configmaps/a/default/", want.objects), "x"))
		want.add(stored{objects: 1, bytes: 1}, 1)
		check(nil, changes.Sync(ctx))
	}
	for range objects {
		create()
	}

	usage := NewUsage(&Policy{Limits: DefaultLimits()}, backend, directory.Local)
	pages := 0
	kv.interrupt = func() {
		create()
		if pages++; pages == 2 || pages == 4 {
			check(etcd.Compact(ctx, changes.Revision()))
		}
	}
	usage.Load(ctx)
	create()
	if got, _ := usage.accountOf("a"); got.stored != want || pages < 5 {
		t.Errorf("counted %+v in %d pages, want %+v", got.stored, pages, want)
	}
}
