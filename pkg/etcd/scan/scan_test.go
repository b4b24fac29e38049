package scan

import (
	"context"
	"fmt"
	"slices"
	"testing"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"arbor.dev/arbor/pkg/etcd/etcdtest"
)

// metered adds up what etcd has had to count, and notes the longest page.
type metered struct {
	clientv3.KV
	noStreams        bool
	counted, longest int
}

func (m *metered) Txn(ctx context.Context) clientv3.Txn { return meteredTxn{m.KV.Txn(ctx), m} }

func (m *metered) GetStream(ctx context.Context, key string, opts ...clientv3.OpOption) (clientv3.GetStreamChan, error) {
	if m.noStreams {
		return nil, status.Error(codes.Unimplemented, "unknown method")
	}
	return m.KV.GetStream(ctx, key, opts...)
}

type meteredTxn struct {
	clientv3.Txn
	meter *metered
}

func (t meteredTxn) Then(ops ...clientv3.Op) clientv3.Txn {
	return meteredTxn{t.Txn.Then(ops...), t.meter}
}

func (t meteredTxn) Commit() (*clientv3.TxnResponse, error) {
	txn, err := t.Txn.Commit()
	if err != nil {
		return nil, err
	}
	for _, response := range txn.Responses {
		t.meter.counted += int(response.GetResponseRange().Count)
		t.meter.longest = max(t.meter.longest, len(response.GetResponseRange().Kvs))
	}
	return txn, nil
}

func fill(t *testing.T, kv clientv3.KV, prefix string, count int) (keys []string, revision int64) {
	var puts []clientv3.Op
	for i := range count {
		keys = append(keys, fmt.Sprintf("%s%05d", prefix, i))
		puts = append(puts, clientv3.OpPut(keys[i], "v"))
	}
	for batch := range slices.Chunk(puts, RangesPerRead) {
		txn, err := kv.Txn(t.Context()).Then(batch...).Commit()
		if err != nil {
			t.Fatal(err)
		}
		revision = txn.Header.Revision
	}
	return keys, revision
}

func TestEachKeyIsVisitedOnceInLinearTime(t *testing.T) {
	client := etcdtest.Start(t)
	for _, count := range []int{0, 1, PageSize, PageSize + 1, longRange, longRange + 1, 2 * longRange, 5000} {
		prefix := fmt.Sprintf("/%d/", count)
		want, _ := fill(t, client, prefix, count)
		for _, noStreams := range []bool{false, true} {
			kv := &metered{KV: client, noStreams: noStreams}
			var got []string
			err := Each(t.Context(), kv, []Range{Prefix(prefix)}, func(kv *mvccpb.KeyValue) error {
				got = append(got, string(kv.Key))
				return nil
			})
			if err != nil || !slices.Equal(got, want) {
				t.Errorf("%d keys, noStreams %t: visited %d, %v", count, noStreams, len(got), err)
			}
			if kv.longest > PageSize || (count > longRange && kv.counted > 2*count) {
				t.Errorf("%d keys, noStreams %t: etcd counted %d, in pages of up to %d", count, noStreams, kv.counted, kv.longest)
			}
		}
	}
}

func TestKeysWrittenDuringAScanHideNoOthers(t *testing.T) {
	client := etcdtest.Start(t)
	old, revision := fill(t, client, "/k/", 2*longRange)
	scan := func(opts ...clientv3.OpOption) (got []string) {
		err := Each(t.Context(), client, []Range{Prefix("/k/")}, func(kv *mvccpb.KeyValue) error {
			// By now the range is cut; these make one of its pieces long.
			if got = append(got, string(kv.Key)); len(got) == 2*PageSize {
				fill(t, client, old[longRange]+"/", longRange+1)
			}
			return nil
		}, opts...)
		if err != nil {
			t.Fatal(err)
		}
		return got
	}
	if got := scan(); len(got) != len(old)+longRange+1 || !slices.IsSorted(got) {
		t.Errorf("visited %d keys; in order: %t", len(got), slices.IsSorted(got))
	}
	if got := scan(clientv3.WithRev(revision)); !slices.Equal(got, old) {
		t.Errorf("visited %d keys at a revision that had %d", len(got), len(old))
	}
}
