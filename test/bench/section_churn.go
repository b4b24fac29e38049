package main

import (
	"context"
	"fmt"
	"time"

	"k8s.io/apimachinery/pkg/util/wait"
)

var churnSection = section{
	name: "churn",
	method: `Ten rounds of creating the first size's workspaces and deleting them as a subtree. The baseline is Arbor itself after
one such round, which fills the pools and caches of fixed size. etcd compacts every 2 s here, not every 5 minutes; its
keys are those in its index, deleted ones included until they are compacted.`,
	run: runChurn,
}

const (
	churnRounds = 10
	etcdKeys    = "etcd_debugging_mvcc_keys_total"
)

// remains is what is left after some rounds.
type remains struct {
	footprint
	live, keys float64
}

func runChurn(ctx context.Context, b *bench) error {
	a, err := b.startArbor("--etcd-compaction-interval=2s")
	if err != nil {
		return err
	}
	churn := func(rounds int) (r remains, err error) {
		for range rounds {
			if _, err := createWorkspaces(ctx, b, a, "churn", b.sizes[0]); err != nil {
				return r, err
			}
			if err := deleteSubtree(ctx, a, "churn", b.sizes[0]); err != nil {
				return r, err
			}
		}
		if r.keys, err = restingKeys(ctx, a); err != nil {
			return r, err
		}
		if r.footprint, err = restingFootprint(ctx, a); err != nil {
			return r, err
		}
		r.live, err = a.monitor().metric(ctx, "go_gc_heap_live_bytes")
		return r, err
	}
	before, err := churn(1)
	if err != nil {
		return err
	}
	after, err := churn(churnRounds)
	if err != nil {
		return err
	}
	name := func(what string) string {
		return fmt.Sprintf("%s after %d rounds of %d", what, churnRounds, b.sizes[0])
	}
	b.report(row{name: name("memory"), unit: unitMB, arbor: after.bytes / megabyte, baseline: before.bytes / megabyte, target: atMost(1.1)})
	b.report(row{name: name("live heap"), unit: unitMB, arbor: after.live / megabyte, baseline: before.live / megabyte, target: atMost(1.05)})
	b.report(row{name: name("goroutines added"), arbor: after.goroutines - before.goroutines, target: atMost(goroutineNoise)})
	b.report(row{name: name("etcd keys"), arbor: after.keys, baseline: before.keys, target: atMost(1)})
	return nil
}

// restingKeys waits until compaction has nothing more to take.
func restingKeys(ctx context.Context, a *arbor) (keys float64, err error) {
	err = wait.PollUntilContextTimeout(ctx, 5*time.Second, time.Minute, true, func(ctx context.Context) (bool, error) {
		before := keys
		keys, err = a.monitor().metric(ctx, etcdKeys)
		return keys == before, err
	})
	return keys, err
}
