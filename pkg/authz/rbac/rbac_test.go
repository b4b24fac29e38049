package rbac

import (
	"math/rand/v2"
	"testing"

	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apiserver/pkg/authorization/authorizer"
	"k8s.io/component-helpers/auth/rbac/validation"

	"arbor.dev/arbor/pkg/identity"
)

// Upstream's Covers is an independent statement of what a rule means.
func TestAllowsAgreesWithCovers(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	one := func(from ...string) string { return from[random.IntN(len(from))] }
	some := func(from ...string) []string { return []string{one(from...), one(from...)} }
	allowed := 0
	for range 5000 {
		rule := rbacv1.PolicyRule{Verbs: some("get", "list", "*")}
		request := authorizer.AttributesRecord{Verb: one("get", "list", "use")}
		wanted := rbacv1.PolicyRule{Verbs: []string{request.Verb}}
		if random.IntN(4) == 0 {
			rule.NonResourceURLs = some("/", "/api", "/api/*", "/ap*", "*")
		} else {
			rule.APIGroups, rule.Resources = some("", "g", "*"), some("a", "b", "a/status", "*/status", "*")
			if random.IntN(2) == 0 {
				rule.ResourceNames = some("x", "y")
			}
		}
		if random.IntN(4) == 0 {
			request.Path = one("/", "/api", "/api/v1", "/apis", "/metrics")
			wanted.NonResourceURLs = []string{request.Path}
		} else {
			request.ResourceRequest, request.APIGroup, request.Resource = true, one("", "g"), one("a", "b")
			wanted.APIGroups, wanted.Resources = []string{request.APIGroup}, []string{request.Resource}
			if request.Subresource = one("", "status", "scale"); request.Subresource != "" {
				wanted.Resources[0] += "/" + request.Subresource
			}
			if request.Name = one("", "x", "z"); request.Name != "" {
				wanted.ResourceNames = []string{request.Name}
			}
		}
		want, _ := validation.Covers([]rbacv1.PolicyRule{rule}, []rbacv1.PolicyRule{wanted})
		if got := Allows([]rbacv1.PolicyRule{rule}, request); got != want {
			t.Fatalf("%v on %+v: got %v", rule, request, got)
		} else if got {
			allowed++
		}
	}
	if allowed < 500 {
		t.Errorf("only %d requests were allowed, too few to show anything", allowed)
	}
}

func role(name, label, selects, resource string) *rbacv1.ClusterRole {
	r := &rbacv1.ClusterRole{ObjectMeta: metav1.ObjectMeta{Name: name, Labels: map[string]string{"into": label}}}
	if selects != "" {
		r.AggregationRule = &rbacv1.AggregationRule{ClusterRoleSelectors: []metav1.LabelSelector{{MatchLabels: map[string]string{"into": selects}}}}
	}
	if resource != "" {
		r.Rules = []rbacv1.PolicyRule{{Verbs: []string{"get"}, APIGroups: []string{""}, Resources: []string{resource}}}
	}
	return r
}

func policy(bindsRole string, subject rbacv1.Subject, roles ...*rbacv1.ClusterRole) *Policy {
	p := &Policy{}
	for _, r := range roles {
		p.AddClusterRole(r)
	}
	p.AddClusterRoleBinding(&rbacv1.ClusterRoleBinding{RoleRef: rbacv1.RoleRef{Kind: "ClusterRole", Name: bindsRole}, Subjects: []rbacv1.Subject{subject}})
	return p
}

func wantGets(t *testing.T, view View, subject identity.Subject, want map[string]bool) {
	t.Helper()
	for resource, want := range want {
		got := false
		for rules := range view.Grants(subject) {
			got = got || Allows(rules, authorizer.AttributesRecord{ResourceRequest: true, Verb: "get", Resource: resource})
		}
		if got != want {
			t.Errorf("%+v gets %s: %v, want %v", subject, resource, got, want)
		}
	}
}

func TestAggregationStaysInItsWorkspace(t *testing.T) {
	alice, named := identity.Subject{Name: "alice"}, rbacv1.Subject{Kind: rbacv1.UserKind, Name: "alice"}
	// edit and view select each other, and view has stale rules stored.
	bootstrap := policy("", rbacv1.Subject{}, role("edit", "view", "edit", ""), role("view", "edit", "view", "stale"), role("base", "view", "", "configmaps"))

	extended := View{Bootstrap: bootstrap, Workspace: policy("edit", named, role("mine", "view", "", "widgets"))}
	wantGets(t, extended, alice, map[string]bool{"configmaps": true, "widgets": true, "stale": false})
	plain := View{Bootstrap: bootstrap, Workspace: policy("edit", named)}
	wantGets(t, plain, alice, map[string]bool{"configmaps": true, "widgets": false})
}

func TestBootstrapBindingsUseBootstrapRoles(t *testing.T) {
	view := View{
		Bootstrap: policy("basic", rbacv1.Subject{Kind: rbacv1.GroupKind, Name: "system:authenticated"}, role("basic", "", "", "reviews")),
		Workspace: policy("", rbacv1.Subject{}, role("basic", "", "", "secrets")),
	}
	wantGets(t, view, identity.Subject{Name: "bob", Groups: []string{"system:authenticated"}}, map[string]bool{"reviews": true, "secrets": false})
}

func TestAccountSubjectsNameResidentsOnly(t *testing.T) {
	bot := rbacv1.Subject{Kind: rbacv1.ServiceAccountKind, Namespace: "ns", Name: "bot"}
	view := View{Bootstrap: policy("far", bot, role("far", "", "", "secrets")), Workspace: policy("near", bot, role("near", "", "", "configmaps"))}
	const name = "system:serviceaccount:ns:bot"
	wantGets(t, view, identity.Subject{Name: name, Resident: true}, map[string]bool{"configmaps": true, "secrets": false})
	wantGets(t, view, identity.Subject{Name: name}, map[string]bool{"configmaps": false, "secrets": false})
}
