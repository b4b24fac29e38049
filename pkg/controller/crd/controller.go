// Package crd finishes what requests leave of a CustomResourceDefinition's life:
// it hands freed names to those that wait, and deletes a CRD's objects before the CRD.
package crd

import (
	"context"
	"errors"
	"slices"
	"strconv"

	"k8s.io/apiextensions-apiserver/pkg/apis/apiextensions"
	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"arbor.dev/arbor/pkg/apiset"
	"arbor.dev/arbor/pkg/controller"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/purge"
	crdregistry "arbor.dev/arbor/pkg/registry/apiextensions"
	"arbor.dev/arbor/pkg/store"
)

const workers = 16

// New makes the controller. It alone removes CRDs, so none can be created anew
// while the objects of its predecessor are being swept.
func New(backend *store.Backend, crds *crdregistry.Store) controller.Runner {
	r := reconciler{backend: backend, crds: crds}
	return &controller.Controller[keyspace.Ref]{
		Name:      "crd",
		Feed:      backend.Feed(),
		Workers:   workers,
		Triggers:  []controller.Trigger[keyspace.Ref]{{Handle: trigger}},
		Resume:    crds.Unfinished,
		Owner:     func(key keyspace.Ref) string { return key.Cluster.String() },
		Reconcile: r.reconcile,
	}
}

func trigger(change feed.Change, enqueue func(keyspace.Ref)) {
	switch {
	case change.Location == crdregistry.Location:
		enqueue(change.Ref)
	case change.Origin == keyspace.CustomResources && change.Deleted():
		enqueue(crdregistry.Of(change.Key))
	}
}

type reconciler struct {
	backend *store.Backend
	crds    *crdregistry.Store
}

func (r reconciler) reconcile(ctx context.Context, ref keyspace.Ref) error {
	// Settling may fail over another CRD of the group, which must not hold up this one's deletion.
	return errors.Join(r.crds.Settle(ctx, ref), r.delete(ctx, ref))
}

func (r reconciler) delete(ctx context.Context, ref keyspace.Ref) error {
	definition, err := r.crds.Definition(ctx, ref)
	if definition == nil || !definition.Terminating {
		return err
	}
	crd, err := r.crds.Get(ctx, ref)
	if err == nil && crd.UID == definition.UID {
		err = r.finalize(ctx, ref, crd, definition.Stored(r.backend))
	}
	if apierrors.IsNotFound(err) {
		return nil
	}
	return err
}

// finalize relies on the fence: nothing is created for a CRD that is being deleted.
func (r reconciler) finalize(ctx context.Context, ref keyspace.Ref, crd *crdregistry.CRD, objects apiset.Resource) error {
	if len(crd.Finalizers) == 0 {
		return r.remove(ctx, ref, crd, objects)
	}
	remaining, err := purge.Sweep(ctx, r.backend, purge.Target{Cluster: ref.Cluster, Resources: []apiset.Resource{objects}})
	if err != nil {
		return err
	}
	return r.crds.Update(ctx, ref, func(crd *crdregistry.CRD) error {
		terminating := apiextensions.CustomResourceDefinitionCondition{
			Type: apiextensions.Terminating, Status: apiextensions.ConditionTrue, Reason: "InstanceDeletionInProgress", Message: remaining.String(),
		}
		if remaining.Empty() {
			terminating.Status, terminating.Reason, terminating.Message = apiextensions.ConditionFalse, "InstanceDeletionCompleted", "all objects are gone"
			crd.Finalizers = slices.DeleteFunc(crd.Finalizers, func(f string) bool { return f == apiextensions.CustomResourceCleanupFinalizer })
		}
		apiextensions.SetCRDCondition(crd, terminating)
		return nil
	})
}

// remove takes a CRD without finalizers. Objects are left only if someone
// stripped the controller's, and so chose not to wait for theirs.
func (r reconciler) remove(ctx context.Context, ref keyspace.Ref, crd *crdregistry.CRD, objects apiset.Resource) error {
	for left := true; left; {
		left = false
		err := r.backend.ScanKeys(ctx, []string{objects.PrefixIn(ref.Cluster, "")}, func(entry store.Entry) error {
			gone, err := r.backend.Remove(ctx, entry)
			left = left || !gone
			return err
		})
		if err != nil {
			return err
		}
	}
	revision, err := strconv.ParseInt(crd.ResourceVersion, 10, 64)
	if err != nil {
		return err
	}
	// If the CRD has changed, that change has queued it again.
	_, err = r.backend.Remove(ctx, store.Entry{Key: keyspace.Key{Location: crdregistry.Location, Ref: ref}, Revision: revision})
	return err
}
