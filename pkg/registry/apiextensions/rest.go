package apiextensions

import (
	"context"
	"time"

	"k8s.io/apiextensions-apiserver/pkg/apis/apiextensions"
	"k8s.io/apiextensions-apiserver/pkg/registry/customresourcedefinition"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metainternalversion "k8s.io/apimachinery/pkg/apis/meta/internalversion"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/apiserver/pkg/registry/rest"
	"k8s.io/apiserver/pkg/util/dryrun"
	"k8s.io/klog/v2"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/staging/multicluster"
)

// A request that takes the last finalizer off a deleted CRD waits for it to go.
const (
	removalPoll = 10 * time.Millisecond
	removalWait = 5 * time.Second
)

// crdREST answers a write only when its consequences are in force.
type crdREST struct {
	*customresourcedefinition.REST
	store *Store
}

// Create implements rest.Creater.
func (r *crdREST) Create(ctx context.Context, obj runtime.Object, validate rest.ValidateObjectFunc, options *metav1.CreateOptions) (runtime.Object, error) {
	created, err := r.REST.Create(ctx, obj, validate, options)
	if err != nil || dryrun.IsDryRun(options.DryRun) {
		return created, err
	}
	return r.settled(ctx, created.(*CRD)), nil
}

// Update implements rest.Updater.
func (r *crdREST) Update(ctx context.Context, name string, update rest.UpdatedObjectInfo, validateCreate rest.ValidateObjectFunc,
	validateUpdate rest.ValidateObjectUpdateFunc, mayCreate bool, options *metav1.UpdateOptions) (runtime.Object, bool, error) {
	updated, created, err := r.REST.Update(ctx, name, update, validateCreate, validateUpdate, mayCreate, options)
	if err != nil || dryrun.IsDryRun(options.DryRun) {
		return updated, created, err
	}
	return r.settled(ctx, updated.(*CRD)), created, nil
}

// settled returns a CRD that has just been written with the status that follows
// from the write. The write stands whatever fails here, and the controller does
// the rest.
func (r *crdREST) settled(ctx context.Context, written *CRD) *CRD {
	cluster, _ := multicluster.ClusterFrom(ctx)
	ref := keyspace.Ref{Cluster: cluster, Name: written.Name}
	if written.DeletionTimestamp != nil && len(written.Finalizers) == 0 {
		r.awaitRemoval(ctx, ref, written)
		return written
	}
	var latest *CRD
	err := r.store.Settle(ctx, ref)
	if err == nil {
		latest, err = r.store.Get(ctx, ref)
	}
	if err != nil {
		klog.FromContext(ctx).V(2).Info("Answering before a CRD's names are settled", "crd", ref, "err", err)
	}
	if err != nil || latest.UID != written.UID || latest.Generation != written.Generation {
		return written
	}
	return latest
}

func (r *crdREST) awaitRemoval(ctx context.Context, ref keyspace.Ref, crd *CRD) {
	err := wait.PollUntilContextTimeout(ctx, removalPoll, removalWait, true, func(ctx context.Context) (bool, error) {
		now, err := r.store.record(ctx, ref)
		return now == nil || now.definition.UID != crd.UID, err
	})
	if err != nil {
		klog.FromContext(ctx).V(2).Info("Answering before a CRD is removed", "crd", ref, "err", err)
	}
}

// Delete implements rest.GracefulDeleter.
func (r *crdREST) Delete(ctx context.Context, name string, validate rest.ValidateObjectFunc, options *metav1.DeleteOptions) (runtime.Object, bool, error) {
	return r.store.mark(ctx, name, validate, options)
}

// DeleteCollection implements rest.CollectionDeleter. Upstream's would remove
// each CRD at once, and leave its objects.
func (r *crdREST) DeleteCollection(ctx context.Context, validate rest.ValidateObjectFunc, options *metav1.DeleteOptions,
	selection *metainternalversion.ListOptions) (runtime.Object, error) {
	list, err := r.List(ctx, selection)
	if err != nil {
		return nil, err
	}
	for _, crd := range list.(*apiextensions.CustomResourceDefinitionList).Items {
		if _, _, err := r.Delete(ctx, crd.Name, validate, options); err != nil && !apierrors.IsNotFound(err) {
			return nil, err
		}
	}
	return list, nil
}

// mark starts a deletion, and never ends one.
func (s *Store) mark(ctx context.Context, name string, validate rest.ValidateObjectFunc, options *metav1.DeleteOptions) (runtime.Object, bool, error) {
	// Upstream validates right before each write. A CRD that is marked already needs
	// none, and if it has no finalizers the write would be its removal.
	var marked *CRD
	unlessMarked := func(ctx context.Context, obj runtime.Object) error {
		if err := validate(ctx, obj); err != nil {
			return err
		}
		if crd := obj.(*CRD); crd.DeletionTimestamp != nil {
			marked = crd
			return apierrors.NewBadRequest("the deletion has begun already")
		}
		return nil
	}
	// Upstream writes the CRD's UID into the options.
	obj, gone, err := s.upstream.Delete(ctx, name, unlessMarked, options.DeepCopy())
	if marked != nil {
		return marked, false, nil
	}
	return obj, gone, err
}
