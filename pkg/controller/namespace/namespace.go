// Package namespace empties the namespaces that are being deleted, and then lets them go.
package namespace

import (
	"context"
	"errors"
	"slices"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/apiset"
	"arbor.dev/arbor/pkg/controller"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/purge"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/store"
)

const workers = 16

type deleter struct {
	backend     *store.Backend
	namespaces  *registry.Store[*corev1.Namespace]
	apis        *apiset.Set
	terminating terminating
}

// New makes the controller.
func New(backend *store.Backend, namespaces *registry.Store[*corev1.Namespace], apis *apiset.Set) controller.Runner {
	return &deleter{backend: backend, namespaces: namespaces, apis: apis}
}

// Run implements controller.Runner.
func (d *deleter) Run(ctx context.Context) {
	defer d.terminating.clear()
	(&controller.Controller[keyspace.Ref]{
		Name:    "namespace",
		Feed:    d.backend.Feed(),
		Workers: workers,
		Triggers: []controller.Trigger[keyspace.Ref]{
			{Resources: []schema.GroupResource{d.namespaces.Location.GroupResource}, Handle: d.namespaceChanged},
			{Handle: d.contentChanged},
		},
		Resume:    d.resume,
		Owner:     func(key keyspace.Ref) string { return key.Cluster.String() },
		Reconcile: d.reconcile,
	}).Run(ctx)
}

func (d *deleter) namespaceChanged(change feed.Change, enqueue func(keyspace.Ref)) {
	switch {
	case change.Deleted():
		d.terminating.forget(change.Ref)
	case change.Previous != nil:
		enqueue(change.Ref)
	}
}

// contentChanged sees every write on the shard, and costs most of them one map lookup.
func (d *deleter) contentChanged(change feed.Change, enqueue func(keyspace.Ref)) {
	if ref := (keyspace.Ref{Cluster: change.Cluster, Name: change.Namespace}); d.terminating.has(ref) {
		enqueue(ref)
	}
}

func (d *deleter) resume(ctx context.Context, enqueue func(keyspace.Ref)) error {
	return d.namespaces.Each(ctx, func(ref keyspace.Ref, ns *corev1.Namespace) {
		if ns.DeletionTimestamp != nil {
			enqueue(ref)
		}
	})
}

func (d *deleter) reconcile(ctx context.Context, ref keyspace.Ref) error {
	// Following starts before the read, so that no change falls between the two.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	d.terminating.follow(ref, cancel)

	ns, err := d.namespaces.Get(ctx, ref)
	if apierrors.IsNotFound(err) || (err == nil && ns.DeletionTimestamp == nil) {
		d.terminating.forget(ref)
		return nil
	}
	if err == nil {
		err = d.record(ctx, ref, ns, d.sweep(ctx, ref))
	}
	if ctx.Err() != nil || apierrors.IsNotFound(err) {
		return nil
	}
	return err
}

func (d *deleter) sweep(ctx context.Context, ref keyspace.Ref) (o outcome) {
	var resources []apiset.Resource
	if resources, o.discoveryErr = d.apis.Resources(ctx, ref.Cluster); o.discoveryErr == nil {
		o.remaining, o.deletionErr = purge.Sweep(ctx, d.backend, purge.Target{Cluster: ref.Cluster, Namespace: ref.Name, Resources: resources})
	}
	return o
}

// record writes the conditions and, in the same write, releases an empty namespace.
func (d *deleter) record(ctx context.Context, ref keyspace.Ref, swept *corev1.Namespace, o outcome) error {
	_, err := d.namespaces.Update(ctx, ref, func(ns *corev1.Namespace) error {
		if ns.UID != swept.UID {
			return apierrors.NewNotFound(d.namespaces.Location.GroupResource, ref.Name)
		}
		o.setConditions(&ns.Status)
		if o.emptied() {
			ns.Spec.Finalizers = slices.DeleteFunc(ns.Spec.Finalizers, func(name corev1.FinalizerName) bool { return name == corev1.FinalizerKubernetes })
		}
		return nil
	})
	if err != nil {
		return err
	}
	if err := errors.Join(o.discoveryErr, o.deletionErr); err != nil {
		// Not wrapped: a NotFound from the sweep must not pass for the namespace's own.
		return errors.New(err.Error())
	}
	return nil
}
