package store

import (
	"context"
	"math"
	"slices"

	"github.com/kcp-dev/logicalcluster/v3"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/kubernetes"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apiserver/pkg/storage"

	"arbor.dev/arbor/pkg/etcd/scan"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/staging/multicluster"
)

// pageSize bounds one read of a narrowed list.
const pageSize = 250

// Among is the clusters that a read across workspaces is about. What others hold
// is not read or decoded, so it costs the request nothing and cannot make it fail.
type Among struct {
	// Clusters is asked for each page of objects, once the feed has caught up with it.
	Clusters func() []logicalcluster.Name
	// Follows is asked for each change that a watch meets.
	Follows func(logicalcluster.Name) bool
}

type amongKey struct{}

// WithAmong narrows a request's wildcard lists and watches. It goes together with
// a visibility.Filter: upstream reads a list that has no predicate as one stream.
func WithAmong(ctx context.Context, among *Among) context.Context {
	return context.WithValue(ctx, amongKey{}, among)
}

func amongFrom(ctx context.Context) *Among {
	if among, ok := ctx.Value(amongKey{}).(*Among); ok && multicluster.IsWildcard(ctx) {
		return among
	}
	return nil
}

// follows is true of every key for a nil Among.
func (a *Among) follows(raw []byte) bool {
	if a == nil {
		return true
	}
	key, ok := keyspace.Parse(string(raw))
	return ok && a.Follows(key.Cluster)
}

// paged has upstream read a narrowed list through List, and still return all of it.
func paged(ctx context.Context, opts storage.ListOptions) storage.ListOptions {
	if amongFrom(ctx) == nil || opts.Predicate.Limit > 0 {
		return opts
	}
	opts.Predicate.Limit = math.MaxInt64
	// With a limit, a bare resource version would mean exactly that one.
	if opts.ResourceVersion != "" && opts.ResourceVersionMatch == "" {
		opts.ResourceVersionMatch = metav1.ResourceVersionMatchNotOlderThan
	}
	return opts
}

func (w writer) List(ctx context.Context, prefix string, opts kubernetes.ListOptions) (kubernetes.ListResponse, error) {
	among := amongFrom(ctx)
	if among == nil {
		return w.Interface.List(ctx, prefix, opts)
	}
	limit := int64(pageSize)
	if opts.Limit > 0 {
		limit = min(limit, opts.Limit)
	}
	page, err := w.backend.pageAmong(ctx, among, prefix, opts.Continue, limit, opts.Revision)
	if err != nil {
		return kubernetes.ListResponse{}, err
	}
	resp := kubernetes.ListResponse{Kvs: page.Kvs, Count: int64(len(page.Kvs)), Revision: page.Header.Revision}
	if page.More {
		resp.Count++
	}
	return resp, nil
}

// pageAmong reads up to limit entries below a location's prefix, from a key on. Revision 0 is the present.
func (b *Backend) pageAmong(ctx context.Context, among *Among, prefix, from string, limit, revision int64) (*clientv3.GetResponse, error) {
	// No object has this key. The read settles the revision, or finds it compacted.
	page, err := b.client.KV.Get(ctx, prefix, clientv3.WithRev(revision))
	if err == nil {
		err = b.feed.Sync(ctx)
	}
	if err != nil {
		return nil, err
	}
	if revision == 0 {
		revision = page.Header.Revision
	}
	var starts []string
	for _, cluster := range among.Clusters() {
		if start := prefix + cluster.String() + "/"; clientv3.GetPrefixRangeEnd(start) > from {
			starts = append(starts, start)
		}
	}
	slices.Sort(starts)
	read := func(start string, option clientv3.OpOption) clientv3.Op {
		return clientv3.OpGet(max(start, from), clientv3.WithRange(clientv3.GetPrefixRangeEnd(start)), clientv3.WithRev(revision), option)
	}
	// Counting first lets many clusters share a round trip, without reading past the limit.
	for batch := range slices.Chunk(slices.Compact(starts), scan.RangesPerRead) {
		var counts, reads []clientv3.Op
		for _, start := range batch {
			counts = append(counts, read(start, clientv3.WithCountOnly()))
		}
		counted, err := b.ranges(ctx, counts)
		if err != nil {
			return nil, err
		}
		for i, found := range counted {
			page.More = page.More || found.Count > limit
			if n := min(found.Count, limit); n > 0 {
				reads, limit = append(reads, read(batch[i], clientv3.WithLimit(n))), limit-n
			}
		}
		filled, err := b.ranges(ctx, reads)
		if err != nil {
			return nil, err
		}
		for _, found := range filled {
			page.Kvs = append(page.Kvs, found.Kvs...)
		}
		if page.More {
			break
		}
	}
	return page, nil
}

func (b *Backend) ranges(ctx context.Context, reads []clientv3.Op) (found []*pb.RangeResponse, err error) {
	if len(reads) == 0 {
		return nil, nil
	}
	txn, err := b.client.Txn(ctx).Then(reads...).Commit()
	if err != nil {
		return nil, err
	}
	for _, response := range txn.Responses {
		found = append(found, response.GetResponseRange())
	}
	return found, nil
}
