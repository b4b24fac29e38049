package backup

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"os"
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

// Source is a running shard.
type Source struct {
	Shard string
	Etcd  *etcd.Connection
	Dir   *rootdir.Dir
}

// Write streams a backup to out. After an error, what was written is no valid archive.
func (s *Source) Write(ctx context.Context, out io.Writer) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	// History is held from before the revision is chosen, and until ctx ends even if out blocks.
	context.AfterFunc(ctx, s.Etcd.Retain(func() int64 { return 0 }))

	now, err := s.Etcd.Client.Get(ctx, etcd.FormatKey)
	if err != nil {
		return err
	}
	head := header{Shard: s.Shard, Revision: now.Header.Revision, Taken: time.Now().UTC(), Files: map[string][]byte{}}
	for _, name := range keyFiles {
		if data, err := os.ReadFile(s.Dir.Path(name)); err == nil {
			head.Files[name] = data
		} else if !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	records, err := archive.NewWriter(out, archive.Backup)
	if err != nil {
		return err
	}
	e := encoder{client: s.Etcd.Client, records: records, leases: map[int64]bool{}}
	if err := e.addJSON(tagHeader, head); err != nil {
		return err
	}
	if err := e.addKeys(ctx, head.Revision); errors.Is(err, rpctypes.ErrCompacted) {
		return errors.New("etcd compacted its history during the backup; use a faster connection, or raise --etcd-compaction-interval")
	} else if err != nil {
		return err
	}
	return records.Close()
}

type encoder struct {
	client  *clientv3.Client
	records *archive.Writer
	leases  map[int64]bool
}

func (e *encoder) addKeys(ctx context.Context, revision int64) error {
	add := func(kv *mvccpb.KeyValue) error { return e.addKey(ctx, kv) }
	return scan.Each(ctx, e.client.KV, []scan.Range{scan.Everything}, add, clientv3.WithRev(revision))
}

func (e *encoder) addKey(ctx context.Context, kv *mvccpb.KeyValue) error {
	if kv.Lease != 0 && !e.leases[kv.Lease] {
		left, err := e.client.TimeToLive(ctx, clientv3.LeaseID(kv.Lease))
		if err != nil {
			return err
		}
		// A lease that has ended since the revision has a negative time.
		if err := e.addJSON(tagLease, lease{ID: kv.Lease, Seconds: max(left.TTL, 1)}); err != nil {
			return err
		}
		e.leases[kv.Lease] = true
	}
	record, err := proto.MarshalOptions{}.MarshalAppend([]byte{tagKey}, kv)
	if err != nil {
		return err
	}
	return e.records.Add(record)
}

func (e *encoder) addJSON(tag byte, value any) error {
	body, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return e.records.Add(append([]byte{tag}, body...))
}
