package etcd

import (
	"path/filepath"
	"testing"
)

// A read caches a copy of etcd's buffer, and the copy outlives the buffer's commit.
func TestReplayRepeatsNothingAfterACommit(t *testing.T) {
	conn, err := Open(t.Context(), NewOptions(), filepath.Join(t.TempDir(), "etcd"))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	r := conn.Client.Watcher.(replayer)
	for range 20 {
		put, err := conn.Client.Put(t.Context(), "key", "value")
		if err == nil {
			_, err = conn.Client.Get(t.Context(), "key")
		}
		if err != nil {
			t.Fatal(err)
		}
		r.server.Backend().ForceCommit()
		events, _, err := r.Replay(t.Context(), func([]byte) bool { return true }, put.Header.Revision, put.Header.Revision+1)
		if err != nil || len(events) != 1 {
			t.Fatalf("one write is replayed as %v, %v", events, err)
		}
	}
}
