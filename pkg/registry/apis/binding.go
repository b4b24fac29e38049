package apis

import (
	"context"
	"slices"

	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation/field"

	"arbor.dev/arbor/pkg/registry"
	apisv1alpha2 "arbor.dev/arbor/sdk/apis/apis/v1alpha2"
	"arbor.dev/arbor/sdk/apis/conditions"
)

var bindingKind = registry.Kind[*Binding]{
	Resource:       apisv1alpha2.SchemeGroupVersion.WithResource("apibindings"),
	New:            func() *Binding { return &Binding{} },
	NewList:        func() runtime.Object { return &apisv1alpha2.APIBindingList{} },
	Categories:     categories,
	RequireVersion: true,
	// A provider clears its finalizers through the binding.
	Sustaining:    true,
	PrepareCreate: func(_ context.Context, b *Binding) { hold(b) },
	// Without its binding nothing would know of the objects, not even the deletion of the workspace.
	PrepareUpdate: func(_ context.Context, b, old *Binding) {
		if slices.Contains(old.Finalizers, apisv1alpha2.APIBindingFinalizer) {
			hold(b)
		}
	},
	SpecChanged: func(b, old *Binding) bool { return !equality.Semantic.DeepEqual(b.Spec, old.Spec) },
	Validate:    func(_ context.Context, b *Binding) field.ErrorList { return ValidateBindingSpec(&b.Spec) },
	ValidateUpdate: func(_ context.Context, b, old *Binding) field.ErrorList {
		if equality.Semantic.DeepEqual(b.Spec.Reference, old.Spec.Reference) {
			return nil
		}
		return field.ErrorList{field.Forbidden(specPath.Child("reference"), "is immutable; create another binding")}
	},
	Status: serverStatus(func(b *Binding) *apisv1alpha2.APIBindingStatus { return &b.Status }),
	Columns: []registry.Column[*Binding]{
		registry.NameColumn[*Binding](),
		{Name: "Export", Description: "The export that is bound.", Cell: func(b *Binding) any {
			return Qualified(b.Spec.Reference.Export.Path, b.Spec.Reference.Export.Name)
		}},
		{Name: "Phase", Description: "Whether the resources are served.", Cell: func(b *Binding) any { return string(b.Status.Phase) }},
		conditionColumn("Ready", "Whether the binding follows its export.", conditions.ReadyCondition, func(b *Binding) conditions.Conditions { return b.Status.Conditions }),
		registry.AgeColumn[*Binding](),
	},
}

// Qualified is a reference to an export as people write it: <path>:<name>.
func Qualified(path, name string) string {
	if path == "" {
		return name
	}
	return path + ":" + name
}

func hold(b *Binding) {
	if !slices.Contains(b.Finalizers, apisv1alpha2.APIBindingFinalizer) {
		b.Finalizers = append(b.Finalizers, apisv1alpha2.APIBindingFinalizer)
	}
}

// ValidateBindingSpec checks the form of a binding.
func ValidateBindingSpec(spec *apisv1alpha2.APIBindingSpec) field.ErrorList {
	path, export := specPath.Child("reference", "export"), spec.Reference.Export
	if export == nil {
		return field.ErrorList{field.Required(path, "the path and name of an APIExport")}
	}
	errs := ValidateReference(export.Path, export.Name, path, path.Child("name"))
	if len(spec.PermissionClaims) > MaxClaims {
		return append(errs, field.TooMany(claimsPath, len(spec.PermissionClaims), MaxClaims))
	}
	for i, claim := range spec.PermissionClaims {
		path := claimsPath.Index(i)
		errs = append(errs, validateClaim(claim.PermissionClaim, path)...)
		if claim.State != apisv1alpha2.ClaimAccepted && claim.State != apisv1alpha2.ClaimRejected {
			errs = append(errs, field.NotSupported(path.Child("state"), claim.State, []apisv1alpha2.AcceptablePermissionClaimState{apisv1alpha2.ClaimAccepted, apisv1alpha2.ClaimRejected}))
		}
		if claim.State == apisv1alpha2.ClaimAccepted || claim.Selector.MatchAll || hasLabels(claim.Selector) {
			errs = append(errs, validateSelector(claim.Selector, path.Child("selector"))...)
		}
		if slices.ContainsFunc(spec.PermissionClaims[:i], func(other apisv1alpha2.AcceptablePermissionClaim) bool { return other.EqualGRI(claim.PermissionClaim) }) {
			errs = append(errs, field.Duplicate(path, claim.String()))
		}
	}
	return errs
}
