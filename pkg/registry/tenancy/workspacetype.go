package tenancy

import (
	"context"
	"slices"
	"strings"

	rbacv1 "k8s.io/api/rbac/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apivalidation "k8s.io/apimachinery/pkg/api/validation"
	metavalidation "k8s.io/apimachinery/pkg/apis/meta/v1/validation"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation/field"

	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/registry/apis"
	"arbor.dev/arbor/pkg/registry/rbac"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

// maxReferences bounds each list of types, all of which a workspace's creation looks up.
const maxReferences = 64

type workspaceType = tenancyv1alpha1.WorkspaceType

var workspaceTypeKind = registry.Kind[*workspaceType]{
	Resource:       tenancyv1alpha1.SchemeGroupVersion.WithResource("workspacetypes"),
	New:            func() *workspaceType { return &workspaceType{} },
	NewList:        func() runtime.Object { return &tenancyv1alpha1.WorkspaceTypeList{} },
	Categories:     []string{"kcp"},
	RequireVersion: true,
	SpecChanged:    func(t, old *workspaceType) bool { return !equality.Semantic.DeepEqual(t.Spec, old.Spec) },
	ValidateName:   apivalidation.NameIsDNSLabel,
	Validate:       func(_ context.Context, t *workspaceType) field.ErrorList { return ValidateTypeSpec(&t.Spec) },
	Status:         &registry.Status[*workspaceType]{Copy: func(to, from *workspaceType) { to.Status = from.Status }},
	Columns: []registry.Column[*workspaceType]{
		registry.NameColumn[*workspaceType](),
		{Name: "Extends", Description: "The types that this one counts as.", Cell: func(t *workspaceType) any {
			names := make([]string, len(t.Spec.Extend.With))
			for i, ref := range t.Spec.Extend.With {
				names[i] = ref.String()
			}
			return strings.Join(names, ",")
		}},
		{Name: "Initializer", Type: "boolean", Description: "Whether new workspaces wait for a controller.", Cell: func(t *workspaceType) any { return t.Spec.Initializer }},
		{Name: "Terminator", Type: "boolean", Description: "Whether deletions wait for a controller.", Cell: func(t *workspaceType) any { return t.Spec.Terminator }},
		registry.AgeColumn[*workspaceType](),
	},
}

// ValidateTypeSpec checks the form of a type.
func ValidateTypeSpec(spec *tenancyv1alpha1.WorkspaceTypeSpec) field.ErrorList {
	errs := validateReferences(spec.Extend.With, specPath.Child("extend", "with"))
	if ref := spec.DefaultChildWorkspaceType; ref != nil {
		errs = append(errs, ValidateReference(*ref, specPath.Child("defaultChildWorkspaceType"))...)
	}
	errs = append(errs, validateLimit(spec.LimitAllowedChildren, specPath.Child("limitAllowedChildren"))...)
	errs = append(errs, validateLimit(spec.LimitAllowedParents, specPath.Child("limitAllowedParents"))...)
	errs = append(errs, metavalidation.ValidateLabels(spec.AdditionalWorkspaceLabels, specPath.Child("additionalWorkspaceLabels"))...)
	errs = append(errs, validateRules(spec.InitializerPermissions, specPath.Child("initializerPermissions"))...)
	errs = append(errs, validateRules(spec.TerminatorPermissions, specPath.Child("terminatorPermissions"))...)
	if len(spec.AuthenticationConfigurations) > 0 {
		errs = append(errs, field.Forbidden(specPath.Child("authenticationConfigurations"),
			"Arbor has no authentication for single workspaces; use the server's --authentication-config"))
	}
	modes := []tenancyv1alpha1.APIBindingLifecycleMode{tenancyv1alpha1.APIBindingLifecycleModeInitializeOnly, tenancyv1alpha1.APIBindingLifecycleModeMaintain}
	if mode := spec.DefaultAPIBindingLifecycle; mode != nil && !slices.Contains(modes, *mode) {
		errs = append(errs, field.NotSupported(specPath.Child("defaultAPIBindingLifecycle"), *mode, modes))
	}
	return append(errs, validateExports(spec.DefaultAPIBindings, specPath.Child("defaultAPIBindings"))...)
}

func validateExports(refs []tenancyv1alpha1.APIExportReference, path *field.Path) (errs field.ErrorList) {
	if len(refs) > maxReferences {
		return field.ErrorList{field.TooMany(path, len(refs), maxReferences)}
	}
	for i, ref := range refs {
		errs = append(errs, apis.ValidateReference(ref.Path, ref.Export, path.Index(i), path.Index(i).Child("export"))...)
		if slices.Contains(refs[:i], ref) {
			errs = append(errs, field.Duplicate(path.Index(i), apis.Qualified(ref.Path, ref.Export)))
		}
	}
	return errs
}

func validateLimit(limit *tenancyv1alpha1.WorkspaceTypeSelector, path *field.Path) field.ErrorList {
	switch {
	case limit == nil:
		return nil
	case limit.None && len(limit.Types) > 0:
		return field.ErrorList{field.Forbidden(path.Child("types"), "cannot be set together with none")}
	default:
		return validateReferences(limit.Types, path.Child("types"))
	}
}

func validateReferences(refs []tenancyv1alpha1.WorkspaceTypeReference, path *field.Path) (errs field.ErrorList) {
	if len(refs) > maxReferences {
		return field.ErrorList{field.TooMany(path, len(refs), maxReferences)}
	}
	for i, ref := range refs {
		errs = append(errs, ValidateReference(ref, path.Index(i))...)
	}
	return errs
}

func validateRules(rules []rbacv1.PolicyRule, path *field.Path) (errs field.ErrorList) {
	for i, rule := range rules {
		errs = append(errs, rbac.ValidateRule(rule, false, path.Index(i))...)
	}
	return errs
}
