// Package scan reads ranges of etcd, however long, in time that is linear and
// memory that is bounded.
//
// A page must be short, since nothing tells the size of its values beforehand. But for
// each page etcd counts all that is left of its range, and no write proceeds meanwhile.
// So a long range is first cut into short ones, by its keys alone.
package scan

import (
	"context"
	"slices"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

const (
	// PageSize is the most keys of one range that a scan holds.
	PageSize = 32
	// longRange is the number of keys above which cutting pays.
	longRange = 16 * PageSize
	// RangesPerRead stays below etcd's default limit of 128 operations in a transaction.
	RangesPerRead = 64
)

// Range is the keys from From up to, but not including, End.
type Range struct{ From, End string }

// Everything is all of etcd's keys.
var Everything = Range{"\x00", "\x00"}

// Prefix is the keys that begin with prefix.
func Prefix(prefix string) Range { return Range{prefix, clientv3.GetPrefixRangeEnd(prefix)} }

// Each visits the keys of each range in order. Unless an option names a revision, each page
// is of its own time, so the visitor may write. Many short ranges cost one round trip together.
func Each(ctx context.Context, kv clientv3.KV, ranges []Range, visit func(*mvccpb.KeyValue) error, opts ...clientv3.OpOption) error {
	s := scanner{kv: kv, visit: visit, opts: append([]clientv3.OpOption{clientv3.WithLimit(PageSize)}, opts...)}
	for batch := range slices.Chunk(ranges, RangesPerRead) {
		if err := s.read(ctx, batch...); err != nil {
			return err
		}
	}
	return nil
}

type scanner struct {
	kv    clientv3.KV
	visit func(*mvccpb.KeyValue) error
	opts  []clientv3.OpOption
}

func (s scanner) read(ctx context.Context, ranges ...Range) error {
	reads := make([]clientv3.Op, len(ranges))
	for i, r := range ranges {
		reads[i] = clientv3.OpGet(r.From, append([]clientv3.OpOption{clientv3.WithRange(r.End)}, s.opts...)...)
	}
	txn, err := s.kv.Txn(ctx).Then(reads...).Commit()
	if err != nil {
		return err
	}
	for i, response := range txn.Responses {
		page := response.GetResponseRange()
		for _, kv := range page.Kvs {
			if err := s.visit(kv); err != nil {
				return err
			}
		}
		if !page.More {
			continue
		}
		rest := []Range{{string(page.Kvs[len(page.Kvs)-1].Key) + "\x00", ranges[i].End}}
		if page.Kvs = nil; page.Count > longRange {
			rest = s.cut(ctx, rest[0])
		}
		for _, r := range rest {
			if err := s.read(ctx, r); err != nil {
				return err
			}
		}
	}
	return nil
}

// cut divides a range into pieces of one page. The pieces cover it wherever the cuts
// fall, so a failure only leaves the last one long, and reading that reports what is wrong.
func (s scanner) cut(ctx context.Context, whole Range) []Range {
	var pieces []Range
	keys := 0
	add := func(chunk []*mvccpb.KeyValue) {
		for _, kv := range chunk {
			if keys > 0 && keys%PageSize == 0 {
				at := string(kv.Key)
				pieces, whole.From = append(pieces, Range{whole.From, at}), at
			}
			keys++
		}
	}
	opts := append(slices.Clone(s.opts), clientv3.WithRange(whole.End), clientv3.WithKeysOnly(), clientv3.WithLimit(0))
	stream, err := s.kv.GetStream(ctx, whole.From, opts...)
	if err == nil {
		for chunk := range stream {
			err = chunk.Err()
			add(chunk.GetKvs())
		}
	}
	// etcd has streams since 3.7.
	if status.Code(err) == codes.Unimplemented {
		if all, err := s.kv.Get(ctx, whole.From, opts...); err == nil {
			add(all.Kvs)
		}
	}
	return append(pieces, whole)
}
