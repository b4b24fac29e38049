package etcd

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"go.etcd.io/bbolt"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/server/v3/lease/leasepb"
	"go.etcd.io/etcd/server/v3/storage/datadir"
	"go.etcd.io/etcd/server/v3/storage/mvcc"
	"go.etcd.io/etcd/server/v3/storage/schema"
	"google.golang.org/protobuf/proto"
)

const (
	// unfinishedSuffix marks a data directory while it is seeded.
	unfinishedSuffix = ".restoring"
	// seedBatchBytes bounds the memory of one transaction.
	seedBatchBytes = 16 << 20
)

// Seeder fills a new embedded etcd with keys as another etcd had them, revisions included.
type Seeder struct {
	db      *bbolt.DB
	tx      *bbolt.Tx
	pending int
	count   int64
}

// Seed makes the data directory of an embedded etcd from what fill adds. The store starts at the
// given revision, which must be above those of all keys, and has no history before it. The
// directory appears whole or not at all.
func Seed(ctx context.Context, dataDir string, revision int64, fill func(*Seeder) error) (err error) {
	unfinished := dataDir + unfinishedSuffix
	defer func() {
		if err != nil {
			err = errors.Join(err, os.RemoveAll(unfinished))
		}
	}()
	// etcd itself lays out the log, the membership and the buckets.
	e, err := startServer(embeddedConfig(NewOptions(), unfinished, newLogger(func() bool { return false })))
	if err != nil {
		return err
	}
	err = awaitLeadership(ctx, e.Server)
	if e.Close(); err != nil {
		return err
	}

	s := &Seeder{}
	if s.db, err = bbolt.Open(datadir.ToBackendFileName(unfinished), 0o600, &bbolt.Options{Timeout: time.Second, NoFreelistSync: true}); err != nil {
		return err
	}
	if err = fill(s); err == nil {
		err = s.finish(revision)
	}
	if s.tx != nil {
		_ = s.tx.Rollback() // It only ends the transaction, for Close.
	}
	if err = errors.Join(err, s.db.Close()); err != nil {
		return err
	}
	return os.Rename(unfinished, dataDir)
}

// AddLease adds a lease that ends so many seconds after the store has started.
func (s *Seeder) AddLease(id, seconds int64) error {
	value, err := proto.Marshal(&leasepb.Lease{ID: id, TTL: seconds})
	if err != nil {
		return err
	}
	return s.put(schema.Lease.Name(), binary.BigEndian.AppendUint64(nil, uint64(id)), value)
}

// AddKey adds a key, once.
func (s *Seeder) AddKey(kv *mvccpb.KeyValue) error {
	value, err := proto.Marshal(kv)
	if err != nil {
		return err
	}
	// Keys that one transaction wrote share a revision, and need only differ in its second part.
	s.count++
	return s.put(schema.Key.Name(), mvcc.RevToBytes(mvcc.Revision{Main: kv.ModRevision, Sub: s.count}, mvcc.NewRevBytes()), value)
}

// finish records a compaction at the revision. etcd starts at that of its last, if no key is newer.
func (s *Seeder) finish(revision int64) error {
	for _, mark := range [][]byte{schema.ScheduledCompactKeyName, schema.FinishedCompactKeyName} {
		if err := s.put(schema.Meta.Name(), mark, mvcc.RevToBytes(mvcc.Revision{Main: revision}, mvcc.NewRevBytes())); err != nil {
			return err
		}
	}
	return s.commit()
}

func (s *Seeder) put(bucket, key, value []byte) (err error) {
	if s.tx == nil {
		if s.tx, err = s.db.Begin(true); err != nil {
			return err
		}
	}
	if err := s.tx.Bucket(bucket).Put(key, value); err != nil {
		return err
	}
	if s.pending += len(value); s.pending >= seedBatchBytes {
		return s.commit()
	}
	return nil
}

func (s *Seeder) commit() error {
	tx := s.tx
	if s.tx, s.pending = nil, 0; tx == nil {
		return nil
	}
	return tx.Commit()
}

// refuseUnfinished keeps a shard from starting empty where a restore was cut short.
func refuseUnfinished(dataDir string) error {
	if _, err := os.Stat(dataDir + unfinishedSuffix); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return fmt.Errorf("%s is left from a restore that did not finish; empty the root directory and run arbor restore again", dataDir+unfinishedSuffix)
}
