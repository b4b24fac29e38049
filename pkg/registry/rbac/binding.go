package rbac

import (
	"context"
	"slices"
	"strings"

	rbacv1 "k8s.io/api/rbac/v1"
	"k8s.io/apimachinery/pkg/api/validate/content"
	apivalidation "k8s.io/apimachinery/pkg/api/validation"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation/field"

	"arbor.dev/arbor/pkg/registry"
)

var roleRefPath = field.NewPath("roleRef")

// binding is what the two kinds of binding share. It points into the object.
type binding struct {
	role     *rbacv1.RoleRef
	subjects []rbacv1.Subject
}

func roleBindings() registry.Kind[*rbacv1.RoleBinding] {
	return bindingKind(registry.Kind[*rbacv1.RoleBinding]{
		Resource:   rbacv1.SchemeGroupVersion.WithResource("rolebindings"),
		New:        func() *rbacv1.RoleBinding { return &rbacv1.RoleBinding{} },
		NewList:    func() runtime.Object { return &rbacv1.RoleBindingList{} },
		Namespaced: true,
	}, func(b *rbacv1.RoleBinding) binding { return binding{&b.RoleRef, b.Subjects} })
}

func clusterRoleBindings() registry.Kind[*rbacv1.ClusterRoleBinding] {
	return bindingKind(registry.Kind[*rbacv1.ClusterRoleBinding]{
		Resource: rbacv1.SchemeGroupVersion.WithResource("clusterrolebindings"),
		New:      func() *rbacv1.ClusterRoleBinding { return &rbacv1.ClusterRoleBinding{} },
		NewList:  func() runtime.Object { return &rbacv1.ClusterRoleBindingList{} },
	}, func(b *rbacv1.ClusterRoleBinding) binding { return binding{&b.RoleRef, b.Subjects} })
}

func bindingKind[T registry.Object](kind registry.Kind[T], parts func(T) binding) registry.Kind[T] {
	kind.Default = func(obj T) { parts(obj).setDefaults() }
	kind.Validate = func(_ context.Context, obj T) field.ErrorList { return parts(obj).validate(kind.Namespaced) }
	kind.ValidateUpdate = func(_ context.Context, obj, old T) field.ErrorList {
		return apivalidation.ValidateImmutableField(*parts(obj).role, *parts(old).role, roleRefPath)
	}
	subjects := func(subjectKind string) registry.Column[T] {
		return registry.Column[T]{Name: subjectKind + "s", Description: "The subjects of the kind " + subjectKind + ".", Wide: true,
			Cell: func(obj T) any { return parts(obj).names(subjectKind) }}
	}
	kind.Columns = []registry.Column[T]{
		registry.NameColumn[T](),
		{Name: "Role", Description: "The role that is granted.", Cell: func(obj T) any { return parts(obj).role.Kind + "/" + parts(obj).role.Name }},
		registry.AgeColumn[T](),
		subjects(rbacv1.UserKind), subjects(rbacv1.GroupKind), subjects(rbacv1.ServiceAccountKind),
	}
	return kind
}

// subjectGroups has the API group of each kind of subject.
var subjectGroups = map[string]string{rbacv1.UserKind: rbacv1.GroupName, rbacv1.GroupKind: rbacv1.GroupName, rbacv1.ServiceAccountKind: ""}

func (b binding) setDefaults() {
	if b.role.APIGroup == "" {
		b.role.APIGroup = rbacv1.GroupName
	}
	for i, subject := range b.subjects {
		if subject.APIGroup == "" {
			b.subjects[i].APIGroup = subjectGroups[subject.Kind]
		}
	}
}

func (b binding) validate(namespaced bool) (errs field.ErrorList) {
	if b.role.APIGroup != rbacv1.GroupName {
		errs = append(errs, field.NotSupported(roleRefPath.Child("apiGroup"), b.role.APIGroup, []string{rbacv1.GroupName}))
	}
	kinds := []string{"ClusterRole"}
	if namespaced {
		kinds = append(kinds, "Role")
	}
	if !slices.Contains(kinds, b.role.Kind) {
		errs = append(errs, field.NotSupported(roleRefPath.Child("kind"), b.role.Kind, kinds))
	}
	if b.role.Name == "" {
		errs = append(errs, field.Required(roleRefPath.Child("name"), "name the role to grant"))
	}
	for _, problem := range content.IsPathSegmentName(b.role.Name) {
		errs = append(errs, field.Invalid(roleRefPath.Child("name"), b.role.Name, problem))
	}
	for i, subject := range b.subjects {
		errs = append(errs, validateSubject(subject, namespaced, field.NewPath("subjects").Index(i))...)
	}
	return errs
}

func validateSubject(subject rbacv1.Subject, namespaced bool, path *field.Path) (errs field.ErrorList) {
	if subject.Name == "" {
		errs = append(errs, field.Required(path.Child("name"), "name who gets the role"))
	}
	if group, known := subjectGroups[subject.Kind]; !known {
		errs = append(errs, field.NotSupported(path.Child("kind"), subject.Kind, []string{rbacv1.UserKind, rbacv1.GroupKind, rbacv1.ServiceAccountKind}))
	} else if subject.APIGroup != group {
		errs = append(errs, field.NotSupported(path.Child("apiGroup"), subject.APIGroup, []string{group}))
	}
	if subject.Kind != rbacv1.ServiceAccountKind {
		return errs
	}
	if subject.Name != "" {
		for _, problem := range apivalidation.ValidateServiceAccountName(subject.Name, false) {
			errs = append(errs, field.Invalid(path.Child("name"), subject.Name, problem))
		}
	}
	if subject.Namespace == "" && !namespaced {
		errs = append(errs, field.Required(path.Child("namespace"), "a ClusterRoleBinding must say where the ServiceAccount is"))
	}
	return errs
}

func (b binding) names(kind string) string {
	var names []string
	for _, subject := range b.subjects {
		switch {
		case subject.Kind != kind:
		case kind == rbacv1.ServiceAccountKind:
			names = append(names, subject.Namespace+"/"+subject.Name)
		default:
			names = append(names, subject.Name)
		}
	}
	return strings.Join(names, ", ")
}
