package rbac

import (
	"context"
	"time"

	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	metav1validation "k8s.io/apimachinery/pkg/apis/meta/v1/validation"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation/field"

	"arbor.dev/arbor/pkg/registry"
)

// maxSelectors bounds an aggregated role, each of whose selectors is tried on every ClusterRole.
const maxSelectors = 32

func roles() registry.Kind[*rbacv1.Role] {
	return registry.Kind[*rbacv1.Role]{
		Resource:   rbacv1.SchemeGroupVersion.WithResource("roles"),
		New:        func() *rbacv1.Role { return &rbacv1.Role{} },
		NewList:    func() runtime.Object { return &rbacv1.RoleList{} },
		Namespaced: true,
		Validate:   func(_ context.Context, role *rbacv1.Role) field.ErrorList { return validateRules(role.Rules, true) },
		Columns:    roleColumns[*rbacv1.Role](),
	}
}

func clusterRoles() registry.Kind[*rbacv1.ClusterRole] {
	return registry.Kind[*rbacv1.ClusterRole]{
		Resource: rbacv1.SchemeGroupVersion.WithResource("clusterroles"),
		New:      func() *rbacv1.ClusterRole { return &rbacv1.ClusterRole{} },
		NewList:  func() runtime.Object { return &rbacv1.ClusterRoleList{} },
		Validate: func(_ context.Context, role *rbacv1.ClusterRole) field.ErrorList {
			return append(validateRules(role.Rules, false), validateAggregation(role.AggregationRule)...)
		},
		Columns: roleColumns[*rbacv1.ClusterRole](),
	}
}

func roleColumns[T registry.Object]() []registry.Column[T] {
	return []registry.Column[T]{
		registry.NameColumn[T](),
		{Name: "Created At", Type: "date", Description: "When the role was created.", Cell: func(role T) any {
			return role.GetCreationTimestamp().UTC().Format(time.RFC3339)
		}},
	}
}

func validateRules(rules []rbacv1.PolicyRule, namespaced bool) (errs field.ErrorList) {
	for i, rule := range rules {
		errs = append(errs, ValidateRule(rule, namespaced, field.NewPath("rules").Index(i))...)
	}
	return errs
}

// ValidateRule checks one rule of a Role (namespaced) or of a ClusterRole.
func ValidateRule(rule rbacv1.PolicyRule, namespaced bool, path *field.Path) (errs field.ErrorList) {
	if len(rule.Verbs) == 0 {
		errs = append(errs, field.Required(path.Child("verbs"), `name a verb, or "*" for all`))
	}
	if urls := rule.NonResourceURLs; len(urls) > 0 {
		if namespaced {
			errs = append(errs, field.Invalid(path.Child("nonResourceURLs"), urls, "URLs are in no namespace; grant them with a ClusterRole"))
		}
		if len(rule.APIGroups)+len(rule.Resources)+len(rule.ResourceNames) > 0 {
			errs = append(errs, field.Invalid(path.Child("nonResourceURLs"), urls, "a rule is about URLs or about resources; split it in two"))
		}
		return errs
	}
	if len(rule.APIGroups) == 0 {
		errs = append(errs, field.Required(path.Child("apiGroups"), `name a group: "" is the core group, "*" all`))
	}
	if len(rule.Resources) == 0 {
		errs = append(errs, field.Required(path.Child("resources"), `name a resource, or "*" for all`))
	}
	return errs
}

func validateAggregation(rule *rbacv1.AggregationRule) (errs field.ErrorList) {
	if rule == nil {
		return nil
	}
	path := field.NewPath("aggregationRule", "clusterRoleSelectors")
	if len(rule.ClusterRoleSelectors) == 0 {
		return field.ErrorList{field.Required(path, "add a selector, or leave aggregationRule out")}
	}
	if n := len(rule.ClusterRoleSelectors); n > maxSelectors {
		return field.ErrorList{field.TooMany(path, n, maxSelectors)}
	}
	for i := range rule.ClusterRoleSelectors {
		selector := &rule.ClusterRoleSelectors[i]
		errs = append(errs, metav1validation.ValidateLabelSelector(selector, metav1validation.LabelSelectorValidationOptions{}, path.Index(i))...)
		if _, err := metav1.LabelSelectorAsSelector(selector); err != nil {
			errs = append(errs, field.Invalid(path.Index(i), field.OmitValueType{}, "is not a label selector"))
		}
	}
	return errs
}
