package etcd

import (
	"fmt"
	"runtime"
	"testing"

	"go.etcd.io/raft/v3/raftpb"
)

// A start asks for an election every few milliseconds. This asks without a pause, so that some
// request falls between etcd's dropping of the replayed log and raft's hearing that it was applied.
func TestAnElectionMayComeAtAnyMomentOfAReplay(t *testing.T) {
	dir := t.TempDir()
	conn := open(t, NewOptions(), dir)
	// etcd drops its log after every hundred entries.
	for i := range 150 {
		put(t, conn, "/k", fmt.Sprint(i))
	}
	conn.Close()

	for range 40 {
		e, err := startServer(embeddedConfig(NewOptions(), dir, newLogger(func() bool { return false })))
		must(t, err)
		for self := uint64(e.Server.MemberID()); e.Server.Lead() != self; runtime.Gosched() {
			must(t, e.Server.Process(t.Context(), &raftpb.Message{Type: raftpb.MsgTimeoutNow.Enum(), From: &self, To: &self}))
		}
		must(t, awaitLeadership(t.Context(), e.Server))
		e.Close()
	}

	got, err := open(t, NewOptions(), dir).Client.Get(t.Context(), "/k")
	if must(t, err); string(got.Kvs[0].Value) != "149" {
		t.Errorf("the last write is lost: %v", got.Kvs)
	}
}
