// Package coordination serves Leases.
package coordination

import (
	"context"

	coordinationv1 "k8s.io/api/coordination/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"k8s.io/apiserver/pkg/warning"
	"k8s.io/utils/ptr"

	"arbor.dev/arbor/pkg/registry"
)

// Stores give the server access to the group's objects.
type Stores struct {
	Leases *registry.Store[*coordinationv1.Lease]
}

// Install adds the group to a registry.
func Install(r *registry.Registry) (*Stores, error) {
	leases, err := registry.Add(r, registry.Kind[*coordinationv1.Lease]{
		Resource:       coordinationv1.SchemeGroupVersion.WithResource("leases"),
		New:            func() *coordinationv1.Lease { return &coordinationv1.Lease{} },
		NewList:        func() runtime.Object { return &coordinationv1.LeaseList{} },
		Namespaced:     true,
		PrepareCreate:  dropCoordination,
		PrepareUpdate:  func(ctx context.Context, lease, _ *coordinationv1.Lease) { dropCoordination(ctx, lease) },
		Validate:       validateLease,
		CreateOnUpdate: true,
		RequireVersion: true,
		Sustaining:     true,
		Columns: []registry.Column[*coordinationv1.Lease]{
			registry.NameColumn[*coordinationv1.Lease](),
			{Name: "Holder", Description: "Who holds the Lease.", Cell: func(l *coordinationv1.Lease) any { return ptr.Deref(l.Spec.HolderIdentity, "") }},
			registry.AgeColumn[*coordinationv1.Lease](),
		},
	})
	if err != nil {
		return nil, err
	}
	return &Stores{Leases: leases}, nil
}

// dropCoordination does what Kubernetes does while coordinated leader election
// is off, as it is by default, but says so.
func dropCoordination(ctx context.Context, lease *coordinationv1.Lease) {
	if lease.Spec.Strategy != nil || lease.Spec.PreferredHolder != nil {
		lease.Spec.Strategy, lease.Spec.PreferredHolder = nil, nil
		warning.AddWarning(ctx, "", "spec.strategy and spec.preferredHolder are not stored: this server has no coordinated leader election")
	}
}

func validateLease(_ context.Context, lease *coordinationv1.Lease) (errs field.ErrorList) {
	if seconds := ptr.Deref(lease.Spec.LeaseDurationSeconds, 1); seconds < 1 {
		errs = append(errs, field.Invalid(field.NewPath("spec", "leaseDurationSeconds"), seconds, "must be at least 1"))
	}
	if transitions := ptr.Deref(lease.Spec.LeaseTransitions, 0); transitions < 0 {
		errs = append(errs, field.Invalid(field.NewPath("spec", "leaseTransitions"), transitions, "must not be negative"))
	}
	return errs
}
