package etcd

import (
	"context"
	"path/filepath"
	"testing"
	"time"
)

func TestWatchesThatEndTogetherStopNoOther(t *testing.T) {
	conn, err := Open(t.Context(), NewOptions(), filepath.Join(t.TempDir(), "etcd"))
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	standing := conn.Client.Watch(ctx, "key")
	for round := range 10 {
		passing, end := context.WithCancel(ctx)
		for range 300 {
			conn.Client.Watch(passing, "key")
		}
		end()
		if _, err := conn.Client.Put(ctx, "key", "value"); err != nil {
			t.Fatal(err)
		}
		if resp := <-standing; len(resp.Events) != 1 {
			t.Fatalf("in round %d the standing watch got %v", round, resp)
		}
	}
	// This is not deferred: after the failure above it would never return.
	conn.Close()
}
