package etcd

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/pprof"
	"strings"
	"sync"
	"testing"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"
	"go.uber.org/zap"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/apiserver/pkg/storage"
	"k8s.io/apiserver/pkg/storage/feature"
	"k8s.io/klog/v2"
	"k8s.io/klog/v2/textlogger"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, o Options, dir string) *Connection {
	t.Helper()
	conn, err := Open(t.Context(), o, dir)
	must(t, err)
	t.Cleanup(conn.Close)
	return conn
}

func put(t *testing.T, conn *Connection, key, value string, opts ...clientv3.OpOption) int64 {
	t.Helper()
	resp, err := conn.Client.Put(t.Context(), key, value, opts...)
	must(t, err)
	return resp.Header.Revision
}

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	if err := wait.PollUntilContextTimeout(t.Context(), 10*time.Millisecond, time.Minute, true,
		func(context.Context) (bool, error) { return condition(), nil }); err != nil {
		t.Fatalf("waiting until %s: %v", what, err)
	}
}

func wantOneLine(t *testing.T, err error, fragments ...string) {
	t.Helper()
	if err == nil || strings.Contains(err.Error(), "\n") {
		t.Fatalf("want an error of one line, got: %v", err)
	}
	for _, fragment := range fragments {
		if !strings.Contains(err.Error(), fragment) {
			t.Errorf("want %q in: %v", fragment, err)
		}
	}
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

var logged logBuffer

// klog's logger can be set only while nothing logs, and upstream leaves goroutines behind that do.
func TestMain(m *testing.M) {
	klog.SetLogger(textlogger.NewLogger(textlogger.NewConfig(textlogger.Output(&logged))))
	m.Run()
}

// captureLog returns what is logged from now on.
func captureLog() *logBuffer {
	logged.mu.Lock()
	defer logged.mu.Unlock()
	logged.text.Reset()
	return &logged
}

func TestDataSurvivesARestartAndNothingIsLogged(t *testing.T) {
	log := captureLog()
	dir := t.TempDir()
	large := strings.Repeat("x", 3<<20)
	conn := open(t, NewOptions(), dir)
	watch := conn.Client.Watch(t.Context(), "/registry/a", clientv3.WithCreatedNotify())
	<-watch
	put(t, conn, "/registry/a", large)
	if events := (<-watch).Events; len(events) != 1 {
		t.Fatalf("the watch got %d events", len(events))
	}
	conn.Close()
	select {
	case err := <-conn.Failed():
		t.Errorf("Close counts as a failure: %v", err)
	default:
	}

	conn = open(t, NewOptions(), dir)
	resp, err := conn.Client.Get(t.Context(), "/registry/a")
	must(t, err)
	if len(resp.Kvs) != 1 || string(resp.Kvs[0].Value) != large {
		t.Error("the value is lost")
	}
	conn.Close()
	for line := range strings.Lines(log.String()) {
		// A busy disk deserves its warning.
		if !strings.Contains(line, "slow") && !strings.Contains(line, "took too long") {
			t.Errorf("logged: %s", line)
		}
	}
}

func TestNoSocketAndNoElectionTimeout(t *testing.T) {
	dir := t.TempDir()
	for _, run := range []string{"first start", "restart"} {
		cfg := embeddedConfig(NewOptions(), dir, zap.NewNop())
		// With these, even one tick of raft's clock is more than the test waits.
		cfg.TickMs, cfg.ElectionMs = 10_000, 50_000
		e, err := embed.StartEtcd(cfg)
		must(t, err)
		ctx, cancel := context.WithTimeout(t.Context(), 9*time.Second)
		if err := awaitLeadership(ctx, e.Server); err != nil {
			t.Errorf("%s: %v", run, err)
		}
		cancel()
		if len(e.Peers)+len(e.Clients) > 0 {
			t.Errorf("%s: listening on %v and %v", run, e.Peers, e.Clients)
		}
		e.Close()
	}
}

func TestStreamsARangeInChunks(t *testing.T) {
	conn := open(t, NewOptions(), t.TempDir())
	const keys = 200
	var revision int64
	for batch := range 2 {
		var ops []clientv3.Op
		for i := range keys / 2 {
			ops = append(ops, clientv3.OpPut(fmt.Sprintf("/k/%d-%03d", batch, i), "v"))
		}
		resp, err := conn.Client.Txn(t.Context()).Then(ops...).Commit()
		must(t, err)
		revision = resp.Header.Revision
	}
	read := func(stream clientv3.GetStreamChan) (chunks, count int, err error) {
		for chunk := range stream {
			if chunk.Err() != nil {
				return chunks, count, chunk.Err()
			}
			chunks, count = chunks+1, count+len(chunk.Kvs)
		}
		return chunks, count, nil
	}
	start := func(ctx context.Context, opts ...clientv3.OpOption) clientv3.GetStreamChan {
		stream, err := conn.Client.GetStream(ctx, "/k/", append(opts, clientv3.WithPrefix())...)
		must(t, err)
		return stream
	}

	if chunks, count, err := read(start(t.Context())); err != nil || count != keys || chunks < 2 {
		t.Errorf("got %d keys in %d chunks, error %v", count, chunks, err)
	}

	ctx, cancel := context.WithCancel(t.Context())
	abandoned := start(ctx)
	<-abandoned
	cancel()
	eventually(t, "an abandoned stream has no goroutine", func() bool {
		var stacks bytes.Buffer
		must(t, pprof.Lookup("goroutine").WriteTo(&stacks, 1))
		return !strings.Contains(stacks.String(), "GetStream") && !strings.Contains(stacks.String(), "RangeStream")
	})
	if _, count, err := read(abandoned); !errors.Is(err, context.Canceled) {
		t.Errorf("a cancelled stream ended after %d more keys with error %v", count, err)
	}

	_, err := conn.Client.Compact(t.Context(), revision)
	must(t, err)
	if _, _, err := read(start(t.Context(), clientv3.WithRev(revision-1))); !errors.Is(err, rpctypes.ErrCompacted) {
		t.Errorf("a stream from a compacted revision ended with %v", err)
	}
}

func TestLeasesExpire(t *testing.T) {
	conn := open(t, NewOptions(), t.TempDir())
	lease, err := conn.Client.Grant(t.Context(), 1)
	must(t, err)
	revision := put(t, conn, "/event", "v", clientv3.WithLease(lease.ID))
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	resp := <-conn.Client.Watch(ctx, "/event", clientv3.WithRev(revision+1))
	if len(resp.Events) != 1 || resp.Events[0].Type != clientv3.EventTypeDelete {
		t.Fatalf("want the key deleted, got %+v", resp)
	}
}

func TestProgressRequestsAreAnsweredAndAnnounced(t *testing.T) {
	conn := open(t, NewOptions(), t.TempDir())
	if !feature.DefaultFeatureSupportChecker.Supports(storage.RequestWatchProgress) {
		t.Error("the storage layer does not know that progress requests work")
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	watch := conn.Client.Watch(ctx, "/quiet", clientv3.WithCreatedNotify())
	<-watch
	revision := put(t, conn, "/other", "v")
	must(t, conn.Client.RequestProgress(ctx))
	if resp := <-watch; !resp.IsProgressNotify() || resp.Header.Revision != revision {
		t.Errorf("want progress to revision %d, got %+v", revision, resp)
	}
}

func TestHistoryIsCompacted(t *testing.T) {
	o := NewOptions()
	o.CompactionInterval = 20 * time.Millisecond
	conn := open(t, o, t.TempDir())
	old := put(t, conn, "/k", "1")
	put(t, conn, "/k", "2")
	eventually(t, "the old revision is gone", func() bool {
		_, err := conn.Client.Get(t.Context(), "/k", clientv3.WithRev(old))
		return errors.Is(err, rpctypes.ErrCompacted)
	})
}

func TestFailedTellsOfAServerThatStopsByItself(t *testing.T) {
	dir := t.TempDir()
	conn := &Connection{failed: make(chan error, 1)}
	t.Cleanup(conn.Close)
	server, err := conn.startEmbedded(t.Context(), NewOptions(), dir)
	must(t, err)
	server.HardStop()
	select {
	case err := <-conn.Failed():
		wantOneLine(t, err, dir, "stopped")
	case <-time.After(time.Minute):
		t.Fatal("no failure was reported")
	}
}

func TestDamagedFilesAreOneLine(t *testing.T) {
	for _, pattern := range []string{"member/snap/db", "member/wal/*.wal"} {
		t.Run(pattern, func(t *testing.T) {
			log := captureLog()
			dir := t.TempDir()
			open(t, NewOptions(), dir).Close()
			files, err := filepath.Glob(filepath.Join(dir, pattern))
			must(t, err)
			must(t, os.WriteFile(files[0], bytes.Repeat([]byte("damage"), 8<<10), 0o600))
			_, err = Open(t.Context(), NewOptions(), dir)
			wantOneLine(t, err, dir, "backup")
			if log.String() != "" {
				t.Errorf("also logged:\n%s", log)
			}
		})
	}
}
