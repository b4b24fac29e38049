package kcpcore

import (
	"context"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metainternalversion "k8s.io/apimachinery/pkg/apis/meta/internalversion"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apiserver/pkg/registry/rest"

	"arbor.dev/arbor/pkg/registry"
)

// undeletable keeps clients from deleting a LogicalCluster, with one exception: an administrator
// may delete one whose Workspace is lost, as after a shard was restored from a backup.
type undeletable struct {
	*registry.REST
	stores *Stores
}

func (u undeletable) Delete(ctx context.Context, name string, validate rest.ValidateObjectFunc, options *metav1.DeleteOptions) (runtime.Object, bool, error) {
	refusal := apierrors.NewForbidden(logicalClusters, name, errLifecycle)
	if !byAdmin(ctx) || u.stores.Vouch == nil {
		return nil, false, refusal
	}
	return u.REST.Delete(ctx, name, func(ctx context.Context, obj runtime.Object) error {
		lc := obj.(*logicalCluster)
		if lc.Spec.Owner == nil {
			return refusal
		}
		if wanted, err := u.stores.Vouch(ctx, lc); err != nil {
			return err
		} else if wanted {
			return refusal
		}
		return validate(ctx, obj)
	}, options)
}

func (undeletable) DeleteCollection(context.Context, rest.ValidateObjectFunc, *metav1.DeleteOptions, *metainternalversion.ListOptions) (runtime.Object, error) {
	return nil, apierrors.NewForbidden(logicalClusters, "", errLifecycle)
}
