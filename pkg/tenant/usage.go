package tenant

import (
	"context"
	"sync"
	"time"

	"github.com/kcp-dev/logicalcluster/v3"

	"arbor.dev/arbor/pkg/controller"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/tree"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

// writeBurst is how long a tenant's unused write rate is saved up.
const writeBurst = time.Minute

var workspaces = keyspace.Location{GroupResource: tenancyv1alpha1.Resource("workspaces")}

type stored struct{ workspaces, objects, bytes int64 }

func (s *stored) add(other stored, sign int64) {
	s.workspaces += sign * other.workspaces
	s.objects += sign * other.objects
	s.bytes += sign * other.bytes
}

func storedAs(key keyspace.Key, value []byte) (s stored) {
	if value == nil {
		return s
	}
	if key.Location == workspaces {
		s.workspaces = 1
	}
	s.objects, s.bytes = 1, int64(len(value))
	return s
}

type account struct {
	stored
	tenant   Tenant
	clusters int
	// paidUntil is when all that the tenant has written would have been, at its write rate.
	paidUntil time.Time
}

type clusterUsage struct {
	stored
	// account is nil for a cluster that has no tenant.
	account *account
}

// Usage counts what each workspace and tenant stores: what was there at one
// revision, plus each change since.
type Usage struct {
	policy  *Policy
	backend *store.Backend
	tree    *tree.Tree

	mu sync.Mutex
	// since is the revision that Load counts at, and seen that of the last change.
	since, seen int64
	clusters    map[logicalcluster.Name]*clusterUsage
	accounts    map[Tenant]*account
}

// NewUsage starts to count changes. What is stored already counts once Load has read it.
func NewUsage(policy *Policy, backend *store.Backend, clusters *tree.Tree) *Usage {
	u := &Usage{policy: policy, backend: backend, tree: clusters, clusters: map[logicalcluster.Name]*clusterUsage{}, accounts: map[Tenant]*account{}}
	u.mu.Lock()
	defer u.mu.Unlock()
	u.since = backend.Feed().SubscribeFromNow(u.onChange)
	return u
}

// Load reads the whole shard, and starts over until that succeeds or ctx ends. It takes seconds
// on a large one, so it runs beside the server, whose limits on storage are lenient meanwhile.
func (u *Usage) Load(ctx context.Context) {
	again := false
	controller.Retry(ctx, "Counting what tenants store failed, will retry", 100*time.Millisecond, time.Minute, func() error {
		if again {
			u.startOver()
		}
		again = true
		return u.count(ctx)
	})
}

// startOver drops what was counted, and moves on to a revision that etcd still has.
func (u *Usage) startOver() {
	u.mu.Lock()
	defer u.mu.Unlock()
	// The feed's revision lags while it delivers.
	u.since = max(u.backend.Feed().Revision(), u.seen)
	for _, usage := range u.clusters {
		if usage.stored = (stored{}); usage.account != nil {
			usage.account.stored = stored{}
		}
	}
}

func (u *Usage) count(ctx context.Context) error {
	return u.backend.ScanAt(ctx, u.since, []string{keyspace.Root + "/"}, func(entry store.Entry) error {
		u.mu.Lock()
		defer u.mu.Unlock()
		if !entry.IsCopy() {
			u.charge(entry.Cluster, storedAs(entry.Key, entry.Value))
		}
		return nil
	})
}

func (u *Usage) onChange(change feed.Change) {
	if change.IsCopy() {
		return
	}
	delta := storedAs(change.Key, change.Value)
	delta.add(storedAs(change.Key, change.Previous), -1)

	u.mu.Lock()
	defer u.mu.Unlock()
	if u.seen = change.Revision; u.seen <= u.since {
		delta = stored{} // the rest of a transaction that Load counts
	}
	a := u.charge(change.Cluster, delta)
	if a == nil {
		return
	}
	if now := time.Now(); a.paidUntil.Before(now) {
		a.paidUntil = now
	}
	a.paidUntil = a.paidUntil.Add(time.Duration(len(change.Value)) * time.Second / time.Duration(u.policy.limitsOf(a.tenant)[WriteRate]))
}

// charge returns the account that was charged, if any.
func (u *Usage) charge(name logicalcluster.Name, delta stored) *account {
	cluster, usage := u.tree.Get(name), u.clusters[name]
	if cluster == nil {
		u.forget(name)
		return nil
	}
	if usage == nil {
		usage = &clusterUsage{}
		if tenant, ok := u.policy.Of(cluster.Path); ok {
			if u.accounts[tenant] == nil {
				u.accounts[tenant] = &account{tenant: tenant}
			}
			usage.account = u.accounts[tenant]
			usage.account.clusters++
		}
		u.clusters[cluster.Name] = usage
	}
	if usage.add(delta, 1); usage.account != nil {
		usage.account.add(delta, 1)
	}
	return usage.account
}

func (u *Usage) forget(name logicalcluster.Name) {
	if usage := u.clusters[name]; usage != nil && usage.account != nil {
		a := usage.account
		a.add(usage.stored, -1)
		if a.clusters--; a.clusters == 0 {
			delete(u.accounts, a.tenant)
		}
	}
	delete(u.clusters, name)
}

// accountOf returns a snapshot of the account of a cluster's tenant.
func (u *Usage) accountOf(name logicalcluster.Name) (account, bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if usage := u.clusters[name]; usage != nil && usage.account != nil {
		return *usage.account, true
	}
	return account{}, false
}

// bytesIn is what one cluster stores.
func (u *Usage) bytesIn(name logicalcluster.Name) int64 {
	u.mu.Lock()
	defer u.mu.Unlock()
	if usage := u.clusters[name]; usage != nil {
		return max(usage.bytes, 0)
	}
	return 0
}
