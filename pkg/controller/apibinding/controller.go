// Package apibinding keeps bindings in step with their exports, deletes a
// binding's objects before the binding, and collects the schemas that none uses.
package apibinding

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/controller"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry/apiextensions"
	"arbor.dev/arbor/pkg/registry/apis"
	"arbor.dev/arbor/pkg/sharing"
	"arbor.dev/arbor/pkg/store"
)

// Most of a worker's time is spent waiting for etcd, which commits concurrent writes together. A tenant gets a quarter of them.
const workers = 32

// task has one field set.
type task struct {
	// Consumer has all its bindings looked at, since one may wait for the names of another.
	Consumer logicalcluster.Name
	// Provider has the consumers of its exports queued.
	Provider logicalcluster.Name
	// Schema is the hash of a kept schema that may be unused.
	Schema string
}

type reconciler struct {
	*sharing.Service
	crds    *apiextensions.Store
	enqueue func(task)
}

// New makes the controller.
func New(service *sharing.Service, crds *apiextensions.Store) controller.Runner {
	r := &reconciler{Service: service, crds: crds}
	return &controller.Controller[task]{
		Name:    "apibinding",
		Feed:    service.Backend.Feed(),
		Workers: workers,
		Triggers: []controller.Trigger[task]{
			{Resources: keyspace.WithCopies(service.Stores.Exports.Location.GroupResource, service.Stores.Schemas.Location.GroupResource), Handle: onOffer},
			{Resources: []schema.GroupResource{apiextensions.Location.GroupResource}, Handle: r.onCRD},
			{Handle: r.onObject},
		},
		Listen:    r.listen,
		Resume:    r.resume,
		Reconcile: r.reconcile,
		Owner:     func(t task) string { return service.TenantOf(cmp.Or(t.Consumer, t.Provider)).Name },
	}
}

func onOffer(change feed.Change, enqueue func(task)) { enqueue(task{Provider: change.Cluster}) }

func (r *reconciler) onCRD(change feed.Change, enqueue func(task)) {
	if len(r.Index.Consumers(change.Cluster)) > 0 {
		enqueue(task{Consumer: change.Cluster})
	}
}

func (r *reconciler) onObject(change feed.Change, enqueue func(task)) {
	if change.Deleted() && sharing.IsBound(change.Location) &&
		slices.ContainsFunc(r.Index.Consumers(change.Cluster), func(c *sharing.Consumer) bool { return c.Terminating }) {
		enqueue(task{Consumer: change.Cluster})
	}
}

func (r *reconciler) listen(enqueue func(task)) (cancel func()) {
	r.enqueue = enqueue
	return r.Index.Listen(func(change sharing.Change) {
		var kept []string
		if after := change.After; after != nil {
			kept = after.Schemas
			enqueue(task{Consumer: after.Cluster})
		}
		if before := change.Before; before != nil {
			enqueue(task{Consumer: before.Cluster})
			for _, hash := range before.Schemas {
				if !slices.Contains(kept, hash) {
					enqueue(task{Schema: hash})
				}
			}
		}
	})
}

func (r *reconciler) resume(ctx context.Context, enqueue func(task)) error {
	for _, cluster := range r.Index.Clusters() {
		enqueue(task{Consumer: cluster})
	}
	return r.Backend.ScanKeys(ctx, []string{r.Stores.Schemas.Location.PrefixIn(apis.BoundSchemas, "")}, func(entry store.Entry) error {
		enqueue(task{Schema: entry.Name})
		return nil
	})
}

func (r *reconciler) reconcile(ctx context.Context, t task) error {
	switch {
	case t.Schema != "":
		return r.Collect(ctx, t.Schema)
	case !t.Provider.Empty():
		for _, binding := range r.Index.BindingsTo(t.Provider) {
			r.enqueue(task{Consumer: binding.Cluster})
		}
		return nil
	}
	var errs []error
	for _, binding := range r.Index.Consumers(t.Consumer) {
		if binding.Terminating {
			errs = append(errs, r.Finalize(ctx, binding.Ref))
		} else {
			errs = append(errs, r.Settle(ctx, binding.Ref))
		}
	}
	return errors.Join(append(errs, r.crds.SettleWaiting(ctx, t.Consumer))...)
}
