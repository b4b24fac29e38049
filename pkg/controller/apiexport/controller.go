// Package apiexport gives each export its identity and its APIExportEndpointSlice.
package apiexport

import (
	"context"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/controller"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry/apis"
	"arbor.dev/arbor/pkg/sharing"
	apisv1alpha1 "arbor.dev/arbor/sdk/apis/apis/v1alpha1"
	apisv1alpha2 "arbor.dev/arbor/sdk/apis/apis/v1alpha2"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

const workers = 4

// Reconciler settles exports.
type Reconciler struct{ *sharing.Service }

// New makes the controller.
func New(service *sharing.Service) controller.Runner {
	r := Reconciler{service}
	return &controller.Controller[keyspace.Ref]{
		Name:    "apiexport",
		Feed:    service.Backend.Feed(),
		Workers: workers,
		Triggers: []controller.Trigger[keyspace.Ref]{{
			Resources: []schema.GroupResource{service.Stores.Exports.Location.GroupResource, service.Stores.Slices.Location.GroupResource},
			Handle:    r.onChange,
		}, {
			Resources: []schema.GroupResource{service.Core.Secrets.Location.GroupResource},
			Handle:    r.onSecret,
		}},
		Resume: func(ctx context.Context, enqueue func(keyspace.Ref)) error {
			return service.Stores.Exports.Each(ctx, func(ref keyspace.Ref, _ *apis.Export) { enqueue(ref) })
		},
		Reconcile: r.Reconcile,
	}
}

func (r Reconciler) onChange(change feed.Change, enqueue func(keyspace.Ref)) {
	if isExport := change.Location == r.Stores.Exports.Location; isExport != change.Deleted() {
		enqueue(change.Ref)
	}
}

func (r Reconciler) onSecret(change feed.Change, enqueue func(keyspace.Ref)) {
	for _, export := range r.Index.ExportsKeyedBy(change.Ref) {
		enqueue(export)
	}
}

// Reconcile may run beside the controller, for a request.
func (r Reconciler) Reconcile(ctx context.Context, ref keyspace.Ref) error {
	if cluster := r.Directory.Local.Get(ref.Cluster); cluster == nil || cluster.Phase == corev1alpha1.LogicalClusterPhaseDeleting {
		return nil
	}
	if err := r.SettleExport(ctx, ref); err != nil {
		return err
	}
	export, err := r.Stores.Exports.Get(ctx, ref)
	if apierrors.IsNotFound(err) {
		return nil
	}
	if err != nil || export.DeletionTimestamp != nil || metav1.HasAnnotation(export.ObjectMeta, apisv1alpha2.APIExportEndpointSliceSkipAnnotation) {
		return err
	}
	owner := metav1.NewControllerRef(export, apisv1alpha2.SchemeGroupVersion.WithKind("APIExport"))
	return r.Stores.Slices.Ensure(ctx, ref.Cluster, &apis.Slice{
		ObjectMeta: metav1.ObjectMeta{Name: ref.Name, OwnerReferences: []metav1.OwnerReference{*owner}},
		Spec:       apisv1alpha1.APIExportEndpointSliceSpec{APIExport: apisv1alpha1.ExportBindingReference{Name: ref.Name}},
	})
}
