package store

import (
	"context"
	"strconv"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apiserver/pkg/endpoints/request"
	"k8s.io/apiserver/pkg/storage"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/staging/multicluster"
)

const (
	// A shorter list is not worth keeping, and a larger one would push out too many.
	fewestRecent    = 16
	recentListBytes = 4 << 20
	recentBytes     = 32 << 20
	recentFor       = 30 * time.Second
	// decodedOverhead is roughly what an object takes in memory beside twice its encoding.
	decodedOverhead = 1 << 10
	// A list is read afresh once more than one object in this many has changed.
	changedShare = 8
)

// recentLists keeps the decoded objects of lists that clients have just read. It needs no
// invalidation: etcd's index says which keys a list has now, and at which revisions, and only an
// object of that very key and revision is used again. The key holds the cluster.
type recentLists struct {
	mu       sync.Mutex
	byPrefix map[string]*recentList
	bytes    int
}

type recentList struct {
	// objects is by key, and never changes.
	objects map[string]recentObject
	bytes   int
	expiry  *time.Timer
}

type recentObject struct {
	runtime.Object
	revision int64
}

// sizedObject is an object that is stored as protobuf.
type sizedObject interface {
	metav1.Object
	Size() int
}

func (c *recentLists) get(prefix string) map[string]recentObject {
	c.mu.Lock()
	defer c.mu.Unlock()
	if list := c.byPrefix[prefix]; list != nil {
		return list.objects
	}
	return nil
}

func (c *recentLists) put(prefix string, list *recentList) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.drop(prefix)
	// The map's order makes the choice random.
	for other := range c.byPrefix {
		if c.bytes+list.bytes <= recentBytes {
			break
		}
		c.drop(other)
	}
	if c.byPrefix == nil {
		c.byPrefix = map[string]*recentList{}
	}
	c.byPrefix[prefix], c.bytes = list, c.bytes+list.bytes
	list.expiry = time.AfterFunc(recentFor, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.byPrefix[prefix] == list {
			c.drop(prefix)
		}
	})
}

func (c *recentLists) drop(prefix string) {
	if list := c.byPrefix[prefix]; list != nil {
		list.expiry.Stop()
		c.bytes -= list.bytes
		delete(c.byPrefix, prefix)
	}
}

// recentPrefix returns the keys' prefix if the list is of the present state of one workspace, and
// for a client. The server's own callers may modify what they list, so they share nothing.
func (r reader) recentPrefix(ctx context.Context, key string, opts storage.ListOptions) (string, bool) {
	info, ok := request.RequestInfoFrom(ctx)
	if !ok || info.Verb != "list" || r.location.Origin != "" || multicluster.IsWildcard(ctx) ||
		!opts.Recursive || opts.Predicate.Continue != "" || opts.ResourceVersionMatch != "" || (opts.ResourceVersion != "" && opts.ResourceVersion != "0") {
		return "", false
	}
	key, err := storage.PrepareKey(r.location.ResourcePrefix(), key, true)
	return keyspace.Root + key, err == nil
}

// remember keeps a list that is complete.
func (r reader) remember(ctx context.Context, prefix string, opts storage.ListOptions, list runtime.Object) {
	page, ok := list.(metav1.ListInterface)
	if n := meta.LenList(list); !ok || page.GetContinue() != "" || !opts.Predicate.Empty() || n < fewestRecent || n > recentListBytes/decodedOverhead {
		return
	}
	cluster, _ := multicluster.ClusterFrom(ctx)
	items, err := meta.ExtractListWithAlloc(list)
	if err != nil {
		return
	}
	kept := &recentList{objects: make(map[string]recentObject, len(items))}
	for _, item := range items {
		obj, ok := item.(sizedObject)
		if !ok {
			return
		}
		revision, err := strconv.ParseInt(obj.GetResourceVersion(), 10, 64)
		if kept.bytes += 2*obj.Size() + decodedOverhead; err != nil || kept.bytes > recentListBytes {
			return
		}
		kept.objects[r.location.PrefixIn(cluster, obj.GetNamespace())+obj.GetName()] = recentObject{item, revision}
	}
	r.backend.recent.put(prefix, kept)
}

// recall fills a list from a recent one, and reads only the objects that have changed. It reports
// false, with the list untouched, if that does not pay or anything fails: the full read has the errors.
func (r reader) recall(ctx context.Context, prefix string, opts storage.ListOptions, list runtime.Object) bool {
	known := r.backend.recent.get(prefix)
	if known == nil {
		return false
	}
	mayChange := len(known) / changedShare
	limit := int64(len(known) + mayChange)
	if opts.Predicate.Limit > 0 {
		limit = min(limit, opts.Predicate.Limit)
	}
	index, err := r.backend.client.KV.Get(ctx, prefix, clientv3.WithPrefix(), clientv3.WithKeysOnly(), clientv3.WithLimit(limit))
	if err != nil || index.More {
		return false
	}
	items := make([]runtime.Object, 0, len(index.Kvs))
	for _, kv := range index.Kvs {
		obj := known[string(kv.Key)]
		if obj.revision != kv.ModRevision {
			if mayChange--; mayChange < 0 {
				return false
			}
			changed, err := r.backend.client.KV.Get(ctx, string(kv.Key), clientv3.WithRev(index.Header.Revision))
			if err != nil || len(changed.Kvs) != 1 {
				return false
			}
			if obj.Object, err = r.decode(ctx, changed.Kvs[0], kv.ModRevision); err != nil {
				return false
			}
		}
		if matches, err := opts.Predicate.Matches(obj.Object); err == nil && matches {
			items = append(items, obj.Object)
		}
	}
	return r.Versioner().UpdateList(list, uint64(index.Header.Revision), "", nil) == nil && meta.SetList(list, items) == nil
}
