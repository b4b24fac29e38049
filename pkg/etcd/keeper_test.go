package etcd

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
)

func smallStore() Options {
	o := NewOptions()
	o.EmbeddedQuotaBytes = 4 << 20
	return o
}

var megabyte = strings.Repeat("x", 1<<20)

func TestHistoryNeverKeepsTheStoreFull(t *testing.T) {
	conn := open(t, smallStore(), t.TempDir())
	for range 8 {
		put(t, conn, "/k", megabyte)
	}
	conn.space.backend.ForceCommit()
	eventually(t, "the file has shrunk", func() bool { return conn.space.backend.Size() < 3<<20 })
	must(t, conn.CheckRoom())
}

func TestRetainedHistoryIsKept(t *testing.T) {
	o := NewOptions()
	o.CompactionInterval = 10 * time.Millisecond
	conn := open(t, o, t.TempDir())
	compacted := func(revision int64) bool {
		_, err := conn.Client.Get(t.Context(), "/k", clientv3.WithRev(revision))
		return errors.Is(err, rpctypes.ErrCompacted)
	}
	older := put(t, conn, "/k", "1")
	release := conn.Retain(func() int64 { return older + 1 })
	kept := put(t, conn, "/k", "2")
	put(t, conn, "/k", "3")
	eventually(t, "what nobody needs is gone", func() bool { return compacted(older) })
	if compacted(kept) {
		t.Error("a retained revision was compacted")
	}
	release()
	eventually(t, "the released revision is gone", func() bool { return compacted(kept) })
}

// Only the server's own writes can lead past the limit and up to etcd's quota.
func TestEtcdsOwnAlarmClearsItself(t *testing.T) {
	dir := t.TempDir()
	conn := open(t, smallStore(), dir)
	var n int
	eventually(t, "etcd refuses puts", func() bool {
		n++
		_, err := conn.Client.Put(t.Context(), fmt.Sprint("/k/", n), strings.Repeat(megabyte, 3))
		return errors.Is(err, rpctypes.ErrNoSpace)
	})
	if conn.CheckRoom() == nil {
		t.Error("a store at etcd's quota has room")
	}
	conn.Close()

	conn = open(t, smallStore(), dir)
	_, err := conn.Client.Delete(t.Context(), "/k/", clientv3.WithPrefix())
	must(t, err)
	eventually(t, "puts work again", func() bool {
		_, err := conn.Client.Put(t.Context(), "/k", "room again")
		return err == nil && conn.CheckRoom() == nil
	})
}

func TestAnUnfinishedSeedIsNeitherLeftNorStarted(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "etcd")
	failure := errors.New("no more")
	err := Seed(t.Context(), dir, 10, func(*Seeder) error {
		_, err := Open(t.Context(), NewOptions(), dir)
		wantOneLine(t, err, "did not finish", "arbor restore")
		return failure
	})
	if left, _ := os.ReadDir(filepath.Dir(dir)); !errors.Is(err, failure) || len(left) > 0 {
		t.Errorf("got error %v, and the files %v", err, left)
	}
}
