package sharing

import (
	"github.com/kcp-dev/logicalcluster/v3"

	apisv1alpha2 "arbor.dev/arbor/sdk/apis/apis/v1alpha2"
)

// viewKey has no cluster for a view across all consumers.
type viewKey struct {
	identity string
	cluster  logicalcluster.Name
}

type view struct {
	// claimed is the zero value for a resource that needs no claim.
	claimed apisv1alpha2.GroupResource
	end     func(unbound bool)
}

// Watch has end called when what a provider may see of a resource changes, before
// any watch sees what follows that change; so check the present state after
// Watch, not before. The cluster is empty for all consumers, and claimed for the
// export's own resources. end is bound by the rules of feed.Handler, must not
// call the index, and learns whether the cause is that the binding is gone.
func (x *Index) Watch(identity string, cluster logicalcluster.Name, claimed apisv1alpha2.GroupResource, end func(unbound bool)) (leave func()) {
	key, v := viewKey{identity, cluster}, &view{claimed: claimed, end: end}
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.views[key] == nil {
		x.views[key] = map[*view]struct{}{}
	}
	x.views[key][v] = struct{}{}
	return func() {
		x.mu.Lock()
		defer x.mu.Unlock()
		if delete(x.views[key], v); len(x.views[key]) == 0 {
			delete(x.views, key)
		}
	}
}

// outdate is for a consumer whose terms have just begun or ceased to hold.
func (x *Index) outdate(c *Consumer, revision int64) {
	if c == nil || c.Identity == "" {
		return
	}
	unbound := !x.byIdentity[c.Identity].Has(c.Ref)
	for v := range x.views[viewKey{c.Identity, c.Cluster}] {
		if unbound || v.claimed.Resource != "" {
			v.end(unbound)
		}
	}
	export := x.identities[c.Identity]
	if export == nil || len(c.Accepted) == 0 {
		return
	}
	export.anySince = max(export.anySince, revision)
	for v := range x.views[viewKey{identity: c.Identity}] {
		if v.claimed.Resource != "" {
			v.end(false)
		}
	}
}

// endViewsOf is for an export that has changed. Others may claim its resources,
// but go on reading them by the schema that they began with.
func (x *Index) endViewsOf(identity string) {
	for key, views := range x.views {
		if key.identity == identity {
			for v := range views {
				v.end(false)
			}
		}
	}
}

// ClaimsSince is the revision from which an export's claims have covered the same
// objects, in one consumer or, without a cluster, in all. A watch from before it
// would miss those that have come into view or left it.
func (x *Index) ClaimsSince(identity string, cluster logicalcluster.Name) int64 {
	x.mu.RLock()
	defer x.mu.RUnlock()
	export := x.identities[identity]
	switch {
	case export == nil:
		return 0
	case cluster.Empty():
		return export.anySince
	}
	since := export.since
	for _, c := range x.consumers[cluster] {
		if c.Identity == identity {
			since = max(since, c.Since)
		}
	}
	return since
}
