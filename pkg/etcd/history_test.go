package etcd

import "testing"

// A read caches a copy of etcd's buffer, and the copy outlives the buffer's commit.
func TestReplayRepeatsNothingAfterACommit(t *testing.T) {
	conn := open(t, NewOptions(), t.TempDir())
	r := conn.Client.Watcher.(replayer)
	for range 20 {
		revision := put(t, conn, "key", "value")
		_, err := conn.Client.Get(t.Context(), "key")
		must(t, err)
		r.server.Backend().ForceCommit()
		events, _, err := r.Replay(t.Context(), func([]byte) bool { return true }, revision, revision+1)
		if err != nil || len(events) != 1 {
			t.Fatalf("one write is replayed as %v, %v", events, err)
		}
	}
}
