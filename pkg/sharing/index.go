package sharing

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/sets"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry/apis"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/tenant"
	apisv1alpha2 "arbor.dev/arbor/sdk/apis/apis/v1alpha2"
)

// Consumer is what is always in memory of one binding. It is never modified.
type Consumer struct {
	keyspace.Ref
	Export keyspace.Ref
	tenant tenant.Tenant
	// Identity is that of the export, and empty until the binding is Bound.
	Identity    string
	Terminating bool
	// Accepted are the claims in force as far as the consumer is concerned.
	Accepted []Acceptance
	// Schemas are the content hashes of the bound resources.
	Schemas []string
	// Since is the revision from which Identity and Accepted have been as they are, or a later one.
	Since int64
}

// Change is a binding before and after a write. One of the two may be nil.
type Change struct {
	Before, After *Consumer
	// Tipped is the one of them that is, or was, the only consumer of its identity, if that is news.
	Tipped *Consumer
}

// Index knows the shard's bindings and all shards' exports without any I/O, so
// that it can be asked for each object of a list, and from a feed.Handler.
type Index struct {
	tenantOf func(logicalcluster.Name) tenant.Tenant

	mu        sync.RWMutex
	consumers map[logicalcluster.Name][]*Consumer
	// byProvider and byIdentity hold bindings; the latter only those that are Bound.
	byProvider map[logicalcluster.Name]sets.Set[keyspace.Ref]
	byIdentity map[string]sets.Set[keyspace.Ref]
	// schemas counts the bindings that use each content hash, and held those of each tenant.
	schemas    map[string]int
	held       map[tenant.Tenant]map[string]int
	exports    map[keyspace.Ref]*exported
	identities map[string]*exported
	// secrets holds where each export's key is, and keyed the inverse.
	secrets map[keyspace.Ref]keyspace.Ref
	keyed   map[keyspace.Ref]sets.Set[keyspace.Ref]
	// providers holds each workspace's exports.
	providers map[logicalcluster.Name]sets.Set[keyspace.Ref]
	listeners map[*func(Change)]struct{}
	views     map[viewKey]map[*view]struct{}
}

// exported is what is always in memory of an export that has an identity.
type exported struct {
	ref        keyspace.Ref
	identity   string
	uid        types.UID
	generation int64
	claims     []apisv1alpha2.PermissionClaim
	// since is the revision of the last change to claims, and anySince that or the
	// last change to any consumer's answer.
	since, anySince int64
}

func newIndex(tenantOf func(logicalcluster.Name) tenant.Tenant) *Index {
	return &Index{
		tenantOf: tenantOf, held: map[tenant.Tenant]map[string]int{},
		consumers: map[logicalcluster.Name][]*Consumer{}, byProvider: map[logicalcluster.Name]sets.Set[keyspace.Ref]{},
		byIdentity: map[string]sets.Set[keyspace.Ref]{}, schemas: map[string]int{},
		exports: map[keyspace.Ref]*exported{}, identities: map[string]*exported{},
		secrets: map[keyspace.Ref]keyspace.Ref{}, keyed: map[keyspace.Ref]sets.Set[keyspace.Ref]{},
		providers: map[logicalcluster.Name]sets.Set[keyspace.Ref]{},
		listeners: map[*func(Change)]struct{}{}, views: map[viewKey]map[*view]struct{}{},
	}
}

func (x *Index) load(ctx context.Context, backend *store.Backend, stores *apis.Stores) error {
	if err := Follow(ctx, backend, stores.Bindings, x.setBinding, stores.Bindings.Location); err != nil {
		return err
	}
	return Follow(ctx, backend, stores.Exports, x.setExport, stores.Exports.Location, stores.Exports.Location.Copy())
}

func describe(ref keyspace.Ref, b *apis.Binding, revision int64) *Consumer {
	c := &Consumer{Ref: ref, Export: exportOf(b), Terminating: b.DeletionTimestamp != nil, Since: revision}
	for _, r := range b.Status.BoundResources {
		c.Schemas = append(c.Schemas, r.Schema.ContentHash)
	}
	if b.Status.Phase == apisv1alpha2.APIBindingPhaseBound {
		c.Identity, c.Accepted = b.Status.IdentityHash, acceptances(b)
	}
	return c
}

func (x *Index) setBinding(ref keyspace.Ref, b *apis.Binding, revision int64) {
	var change Change
	if b != nil {
		change.After = describe(ref, b, revision)
		change.After.tenant = x.tenantOf(ref.Cluster)
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	// Readers hold the old slice without the lock.
	var others []*Consumer
	for _, c := range x.consumers[ref.Cluster] {
		if c.Ref == ref {
			change.Before = c
		} else {
			others = append(others, c)
		}
	}
	before, after := change.Before, change.After
	same := before != nil && after != nil && before.Identity == after.Identity && slices.EqualFunc(before.Accepted, after.Accepted, Acceptance.equal)
	if after != nil && after.Identity != "" && x.byIdentity[after.Identity] == nil {
		change.Tipped = after
	}
	if before != nil {
		x.unlink(before)
	}
	if after != nil {
		if same {
			after.Since = before.Since
		}
		x.link(after)
		others = append(others, after)
	}
	if x.consumers[ref.Cluster] = others; len(others) == 0 {
		delete(x.consumers, ref.Cluster)
	}
	if before != nil && before.Identity != "" && x.byIdentity[before.Identity] == nil {
		change.Tipped = before
	}
	if !same {
		x.outdate(before, revision)
		x.outdate(after, revision)
	}
	for listener := range x.listeners {
		(*listener)(change)
	}
}

func (x *Index) link(c *Consumer) {
	insert(x.byProvider, c.Export.Cluster, c.Ref)
	if c.Identity != "" {
		insert(x.byIdentity, c.Identity, c.Ref)
	}
	for _, hash := range c.Schemas {
		x.schemas[hash]++
		if x.held[c.tenant] == nil {
			x.held[c.tenant] = map[string]int{}
		}
		x.held[c.tenant][hash]++
	}
}

func (x *Index) unlink(c *Consumer) {
	remove(x.byProvider, c.Export.Cluster, c.Ref)
	remove(x.byIdentity, c.Identity, c.Ref)
	for _, hash := range c.Schemas {
		if x.schemas[hash]--; x.schemas[hash] == 0 {
			delete(x.schemas, hash)
		}
		if x.held[c.tenant][hash]--; x.held[c.tenant][hash] == 0 {
			delete(x.held[c.tenant], hash)
		}
	}
	if len(x.held[c.tenant]) == 0 {
		delete(x.held, c.tenant)
	}
}

func insert[K comparable](index map[K]sets.Set[keyspace.Ref], key K, ref keyspace.Ref) {
	if index[key] == nil {
		index[key] = sets.New[keyspace.Ref]()
	}
	index[key].Insert(ref)
}

func remove[K comparable](index map[K]sets.Set[keyspace.Ref], key K, ref keyspace.Ref) {
	if delete(index[key], ref); len(index[key]) == 0 {
		delete(index, key)
	}
}

func (x *Index) setExport(ref keyspace.Ref, export *apis.Export, revision int64) {
	x.mu.Lock()
	defer x.mu.Unlock()
	remove(x.keyed, x.secrets[ref], ref)
	remove(x.providers, ref.Cluster, ref)
	if delete(x.secrets, ref); export != nil {
		insert(x.providers, ref.Cluster, ref)
		x.secrets[ref], _ = secretOf(ref, &export.Spec)
		insert(x.keyed, x.secrets[ref], ref)
	}
	before := x.exports[ref]
	var after *exported
	if export != nil && export.Status.IdentityHash != "" {
		after = &exported{
			ref: ref, identity: export.Status.IdentityHash, uid: export.UID, generation: export.Generation,
			claims: export.Spec.PermissionClaims, since: revision, anySince: revision,
		}
	}
	if before != nil && after != nil && before.identity == after.identity {
		if before.uid == after.uid && before.generation == after.generation {
			return
		}
		if equality.Semantic.DeepEqual(before.claims, after.claims) {
			after.since, after.anySince = before.since, before.anySince
		}
	}
	if before != nil {
		delete(x.exports, ref)
		delete(x.identities, before.identity)
		x.endViewsOf(before.identity)
	}
	if after != nil {
		x.exports[ref], x.identities[after.identity] = after, after
	}
}

// Listen tells of each change to a binding, until cancel is called. The listener
// is bound by the rules of feed.Handler, and must not call the index.
func (x *Index) Listen(listener func(Change)) (cancel func()) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.listeners[&listener] = struct{}{}
	return func() {
		x.mu.Lock()
		defer x.mu.Unlock()
		delete(x.listeners, &listener)
	}
}

// Consumers returns a workspace's bindings. Do not modify the slice.
func (x *Index) Consumers(cluster logicalcluster.Name) []*Consumer {
	x.mu.RLock()
	defer x.mu.RUnlock()
	return x.consumers[cluster]
}

// Clusters lists the workspaces that have a binding.
func (x *Index) Clusters() []logicalcluster.Name {
	x.mu.RLock()
	defer x.mu.RUnlock()
	return slices.Collect(maps.Keys(x.consumers))
}

// BindingsTo lists the bindings to any export of a workspace.
func (x *Index) BindingsTo(provider logicalcluster.Name) []keyspace.Ref {
	x.mu.RLock()
	defer x.mu.RUnlock()
	return x.byProvider[provider].UnsortedList()
}

// AnyConsumer returns one workspace in which an identity is bound, if there is one.
func (x *Index) AnyConsumer(identity string) (logicalcluster.Name, bool) {
	x.mu.RLock()
	defer x.mu.RUnlock()
	for ref := range x.byIdentity[identity] {
		return ref.Cluster, true
	}
	return "", false
}

// ExportOf finds the export that has an identity.
func (x *Index) ExportOf(identity string) (keyspace.Ref, bool) {
	x.mu.RLock()
	defer x.mu.RUnlock()
	if export := x.identities[identity]; export != nil {
		return export.ref, true
	}
	return keyspace.Ref{}, false
}

// IsProvider reports whether a workspace has an export.
func (x *Index) IsProvider(cluster logicalcluster.Name) bool {
	x.mu.RLock()
	defer x.mu.RUnlock()
	return len(x.providers[cluster]) > 0
}

// ExportsKeyedBy lists the exports whose identity Secret this is.
func (x *Index) ExportsKeyedBy(secret keyspace.Ref) []keyspace.Ref {
	x.mu.RLock()
	defer x.mu.RUnlock()
	return x.keyed[secret].UnsortedList()
}

func (x *Index) uses(contentHash string) bool {
	x.mu.RLock()
	defer x.mu.RUnlock()
	return x.schemas[contentHash] > 0
}
