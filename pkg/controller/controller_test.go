package controller

import (
	"context"
	"fmt"
	"testing"

	"arbor.dev/arbor/pkg/keyspace"
)

// queued is a Listen that enqueues the keys before any worker starts.
func queued(keys ...keyspace.Ref) func(func(keyspace.Ref)) func() {
	return func(enqueue func(keyspace.Ref)) func() {
		for _, key := range keys {
			enqueue(key)
		}
		return func() {}
	}
}

func TestOneWorkspaceCannotHoldEveryWorker(t *testing.T) {
	var keys []keyspace.Ref
	for i := range 100 {
		keys = append(keys, keyspace.Ref{Cluster: "busy", Name: fmt.Sprint(i)})
	}
	ctx, stop := context.WithTimeout(t.Context(), lastRetry)
	defer stop()
	served := false
	(&Controller[keyspace.Ref]{
		Workers: 4,
		Listen:  queued(append(keys, keyspace.Ref{Cluster: "quiet"})...),
		Owner:   func(key keyspace.Ref) string { return key.Cluster.String() },
		Reconcile: func(ctx context.Context, key keyspace.Ref) error {
			if key.Cluster == "quiet" {
				served = true
				stop()
			}
			<-ctx.Done()
			return nil
		},
	}).Run(ctx)
	if !served {
		t.Error("the quiet workspace waited for the busy one")
	}
}

func TestAPanicIsRetriedLikeAnError(t *testing.T) {
	ctx, stop := context.WithTimeout(t.Context(), lastRetry)
	defer stop()
	calls := 0
	(&Controller[keyspace.Ref]{
		Listen: queued(keyspace.Ref{Cluster: "a", Name: "bad"}),
		Reconcile: func(context.Context, keyspace.Ref) error {
			if calls++; calls == 1 {
				panic("a tenant's object")
			}
			stop()
			return nil
		},
	}).Run(ctx)
	if calls != 2 {
		t.Errorf("reconciled %d times, want 2", calls)
	}
}
