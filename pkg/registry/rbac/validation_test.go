package rbac

import (
	"strings"
	"testing"

	rbacv1 "k8s.io/api/rbac/v1"
	"k8s.io/apimachinery/pkg/util/validation/field"
)

func paths(errs field.ErrorList) string {
	var all []string
	for _, err := range errs {
		all = append(all, err.Field)
	}
	return strings.Join(all, " ")
}

func TestValidateRule(t *testing.T) {
	one := []string{"a"}
	for _, c := range []struct {
		rule       rbacv1.PolicyRule
		namespaced bool
		want       string
	}{
		{rbacv1.PolicyRule{Verbs: one, APIGroups: []string{""}, Resources: one}, true, ""},
		{rbacv1.PolicyRule{}, false, "r.verbs r.apiGroups r.resources"},
		{rbacv1.PolicyRule{Verbs: one, NonResourceURLs: one}, false, ""},
		{rbacv1.PolicyRule{Verbs: one, NonResourceURLs: one}, true, "r.nonResourceURLs"},
		{rbacv1.PolicyRule{Verbs: one, NonResourceURLs: one, ResourceNames: one}, false, "r.nonResourceURLs"},
	} {
		if got := paths(ValidateRule(c.rule, c.namespaced, field.NewPath("r"))); got != c.want {
			t.Errorf("%v (namespaced: %t): want errors at %q, got %q", &c.rule, c.namespaced, c.want, got)
		}
	}
}

func TestValidateBinding(t *testing.T) {
	view, user := rbacv1.RoleRef{Kind: "ClusterRole", Name: "view"}, rbacv1.Subject{Kind: "User", Name: "Any Name"}
	for _, c := range []struct {
		role                   rbacv1.RoleRef
		subject                rbacv1.Subject
		inNamespace, elsewhere string
	}{
		{view, user, "", ""},
		{rbacv1.RoleRef{Kind: "Role", Name: "a"}, user, "", "roleRef.kind"},
		{rbacv1.RoleRef{APIGroup: "a", Kind: "ClusterRole", Name: ".."}, user, "roleRef.apiGroup roleRef.name", "roleRef.apiGroup roleRef.name"},
		{view, rbacv1.Subject{Kind: "ServiceAccount", Name: "a"}, "", "subjects[0].namespace"},
		{view, rbacv1.Subject{Kind: "ServiceAccount", Namespace: "a", Name: "a:b"}, "subjects[0].name", "subjects[0].name"},
		{view, rbacv1.Subject{Kind: "Group", APIGroup: "a", Name: "a"}, "subjects[0].apiGroup", "subjects[0].apiGroup"},
		{view, rbacv1.Subject{}, "subjects[0].name subjects[0].kind", "subjects[0].name subjects[0].kind"},
	} {
		b := binding{&c.role, []rbacv1.Subject{c.subject}}
		b.setDefaults()
		if inNamespace, elsewhere := paths(b.validate(true)), paths(b.validate(false)); inNamespace != c.inNamespace || elsewhere != c.elsewhere {
			t.Errorf("%+v: got errors at %q in a namespace and at %q elsewhere", c, inNamespace, elsewhere)
		}
	}
}
