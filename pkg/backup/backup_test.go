package backup

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/protobuf/proto"

	"arbor.dev/arbor/pkg/archive"
	"arbor.dev/arbor/pkg/etcd"
	"arbor.dev/arbor/pkg/etcd/scan"
	"arbor.dev/arbor/pkg/rootdir"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func reader(t testing.TB, data []byte) *archive.Reader {
	t.Helper()
	in, err := archive.NewReader(bytes.NewReader(data), int64(len(data)), archive.Backup)
	must(t, err)
	return in
}

func seal(t testing.TB, records ...[]byte) *archive.Reader {
	t.Helper()
	var out bytes.Buffer
	w, err := archive.NewWriter(&out, archive.Backup)
	must(t, err)
	for _, record := range records {
		must(t, w.Add(record))
	}
	must(t, w.Close())
	return reader(t, out.Bytes())
}

func keyRecord(t testing.TB, key, value string, revision, lease int64) []byte {
	record, err := proto.MarshalOptions{}.MarshalAppend([]byte{tagKey},
		&mvccpb.KeyValue{Key: []byte(key), Value: []byte(value), CreateRevision: 2, ModRevision: revision, Version: 1, Lease: lease})
	must(t, err)
	return record
}

var goodHeader = []byte(`h{"shard":"root","revision":5,"files":{"ca.key":"eA=="}}`)

// meddler changes the store while a backup is written to it.
type meddler struct {
	bytes.Buffer
	meddle func()
}

func (m *meddler) Write(p []byte) (int, error) {
	m.meddle()
	return m.Buffer.Write(p)
}

func TestARestoredStoreIsTheOneOfTheBackupsRevision(t *testing.T) {
	ctx := t.Context()
	dir, err := rootdir.Open(t.TempDir())
	must(t, err)
	defer dir.Close()
	source, err := etcd.Open(ctx, etcd.NewOptions(), dir.Path("etcd"))
	must(t, err)
	defer source.Close()
	granted, err := source.Client.Grant(ctx, 600)
	must(t, err)
	for range 2 {
		ops := []clientv3.Op{clientv3.OpPut("/event", "v", clientv3.WithLease(granted.ID))}
		for i := range 100 {
			ops = append(ops, clientv3.OpPut(fmt.Sprint("/k/", i), fmt.Sprint(i)))
		}
		_, err = source.Client.Txn(ctx).Then(ops...).Commit()
		must(t, err)
	}
	want, err := source.Client.Get(ctx, scan.Everything.From, clientv3.WithFromKey())
	must(t, err)

	var last int64
	out := &meddler{meddle: func() {
		resp, err := source.Client.Txn(ctx).Then(clientv3.OpPut("/k/99", "later"), clientv3.OpDelete("/k/98"), clientv3.OpPut("/z", "")).Commit()
		must(t, err)
		last = resp.Header.Revision
	}}
	must(t, (&Source{Shard: "root", Etcd: source, Dir: dir}).Write(ctx, out))

	target := t.TempDir()
	_, err = Restore(ctx, reader(t, out.Bytes()), target)
	must(t, err)
	restored, err := etcd.Open(ctx, etcd.NewOptions(), filepath.Join(target, "etcd"))
	must(t, err)
	defer restored.Close()
	got, err := restored.Client.Get(ctx, scan.Everything.From, clientv3.WithFromKey())
	must(t, err)
	if len(got.Kvs) != len(want.Kvs) || got.Header.Revision <= last {
		t.Fatalf("got %d keys at revision %d, want %d past %d", len(got.Kvs), got.Header.Revision, len(want.Kvs), last)
	}
	for i := range want.Kvs {
		if !proto.Equal(got.Kvs[i], want.Kvs[i]) {
			t.Errorf("got %v, want %v", got.Kvs[i], want.Kvs[i])
		}
	}
	if _, err := restored.Client.Get(ctx, "/k/1", clientv3.WithRev(last)); !errors.Is(err, rpctypes.ErrCompacted) {
		t.Errorf("a read at a revision of the old store gives: %v", err)
	}
	left, err := restored.Client.TimeToLive(ctx, granted.ID, clientv3.WithAttachedKeys())
	if must(t, err); left.TTL < 1 || left.GrantedTTL > 600 || len(left.Keys) != 1 {
		t.Errorf("the lease is %+v", left)
	}
}

func TestASecondRestoreJumpsPastTheFirst(t *testing.T) {
	now := time.Unix(1_800_000_000, 0)
	first := nextRevision(500, now)
	if second := nextRevision(500, now.Add(time.Second)); second < first+1_000_000 {
		t.Errorf("revision %d follows %d", second, first)
	}
	if blind := nextRevision(first, time.Unix(0, 0)); blind != first+blindJump {
		t.Errorf("with a clock that is behind, revision %d follows %d", blind, first)
	}
}

func TestUnsoundBackupsAreRefusedBeforeAnythingIsWritten(t *testing.T) {
	format := keyRecord(t, etcd.FormatKey, "1", 2, 0)
	for want, records := range map[string][][]byte{
		"no Arbor store":       {goodHeader},
		"records are out of":   {format},
		"newer release":        {goodHeader, keyRecord(t, etcd.FormatKey, "2", 2, 0)},
		"not one of a shard's": {[]byte(`h{"revision":5,"files":{"../x":""}}`), format},
		"is out of order":      {goodHeader, format, format},
		"impossible revisions": {goodHeader, format, keyRecord(t, "/k", "", 6, 0)},
		"unknown lease":        {goodHeader, format, keyRecord(t, "/k", "", 3, 7)},
	} {
		target := filepath.Join(t.TempDir(), "root")
		_, err := Restore(t.Context(), seal(t, records...), target)
		if _, statErr := os.Stat(target); err == nil || !strings.Contains(err.Error(), want) || statErr == nil {
			t.Errorf("want %q and no directory, got %v and %v", want, err, statErr)
		}
	}
}

func FuzzCheck(f *testing.F) {
	f.Add(goodHeader, keyRecord(f, etcd.FormatKey, "1", 2, 0), []byte(`l{"id":7,"seconds":3}`), keyRecord(f, "/k", "v", 5, 7))
	f.Add([]byte("h"), []byte("k"), []byte("l"), []byte{})
	f.Fuzz(func(t *testing.T, a, b, c, d []byte) {
		summary, err := Check(seal(t, a, b, c, d))
		if err == nil && (summary.Keys < 1 || summary.Keys > 3 || summary.Revision < 1 || nextRevision(summary.Revision, time.Now()) <= summary.Revision) {
			t.Errorf("accepted %s", summary)
		}
	})
}
