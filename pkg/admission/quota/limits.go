// Package quota holds creates to a workspace's ResourceQuotas.
//
// It reserves nothing, so there is nothing to give back when a create fails or
// the server dies. Each create counts the objects that are in etcd, and commits
// on the condition that the room it saw has not been taken since (see ledger).
package quota

import (
	"context"
	"math"

	"github.com/kcp-dev/logicalcluster/v3"
	clientv3 "go.etcd.io/etcd/client/v3"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/clustercache"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	quotakind "arbor.dev/arbor/pkg/registry/quota"
	"arbor.dev/arbor/pkg/store"
)

const (
	cacheBytes = 16 << 20
	limitBytes = 400
	// unreachable stands for larger limits, and leaves room for arithmetic.
	unreachable = math.MaxInt64 / 2
)

// Limits knows and enforces the quotas of all workspaces.
type Limits struct {
	kv      clientv3.KV
	backend *store.Backend
	quotas  *registry.Store[*corev1.ResourceQuota]
	cache   *clustercache.Cache[map[scope][]limit]
}

// scope is a set of objects in a cluster. Without a namespace it is all of the resource's.
type scope struct {
	resource  schema.GroupResource
	namespace string
}

// limit is one entry of one quota.
type limit struct {
	quota keyspace.Ref
	name  corev1.ResourceName
	hard  int64
}

// New makes the limits. They hold once Meter has been added to the backend.
func New(kv clientv3.KV, backend *store.Backend, quotas *registry.Store[*corev1.ResourceQuota]) *Limits {
	l := &Limits{kv: kv, backend: backend, quotas: quotas}
	l.cache = clustercache.New(backend.Feed(), clustercache.Config[map[scope][]limit]{
		Resources: []schema.GroupResource{quotas.Location.GroupResource},
		Load:      l.load,
		MaxBytes:  cacheBytes,
	})
	return l
}

func (l *Limits) load(ctx context.Context, cluster logicalcluster.Name, _ string) (limits map[scope][]limit, bytes int, err error) {
	err = l.backend.Scan(ctx, []string{l.quotas.Location.PrefixIn(cluster, "")}, func(entry store.Entry) error {
		q, err := l.quotas.Decode(ctx, entry.Key, entry.Revision, entry.Value)
		if err != nil {
			return err
		}
		for name, hard := range q.Spec.Hard {
			if counted, ok := quotakind.Counted(q, name); ok {
				if limits == nil {
					limits = map[scope][]limit{}
				}
				in := scope{counted, quotakind.Namespace(q)}
				limits[in] = append(limits[in], limit{quota: entry.Ref, name: name, hard: wholeNumber(hard)})
				bytes += limitBytes
			}
		}
		return nil
	})
	return limits, bytes, err
}

func wholeNumber(quantity resource.Quantity) int64 {
	if quantity.CmpInt64(unreachable) > 0 {
		return unreachable
	}
	return quantity.Value()
}

// applicable returns the limits on an object, by scope: at most its namespace and its workspace.
func (l *Limits) applicable(ctx context.Context, resource schema.GroupResource, ref keyspace.Ref) (map[scope][]limit, error) {
	all, err := l.cache.Get(ctx, ref.Cluster, "")
	if len(all) == 0 {
		return nil, err
	}
	found := map[scope][]limit{}
	for _, in := range []scope{{resource, ref.Namespace}, {resource, ""}} {
		if limits := all[in]; limits != nil {
			found[in] = limits
		}
	}
	return found, err
}

// Counting names the quotas that count the objects of a resource in a namespace,
// which is "" for a cluster-scoped resource. A quota may come more than once.
func (l *Limits) Counting(ctx context.Context, cluster logicalcluster.Name, namespace string, resource schema.GroupResource) ([]keyspace.Ref, error) {
	found, err := l.applicable(ctx, resource, keyspace.Ref{Cluster: cluster, Namespace: namespace})
	var quotas []keyspace.Ref
	for _, limits := range found {
		for _, limit := range limits {
			quotas = append(quotas, limit.quota)
		}
	}
	return quotas, err
}
