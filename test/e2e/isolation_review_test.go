package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	authorizationv1 "k8s.io/api/authorization/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/test/framework"
)

func typedRequest(method, path, contentType, body string) framework.Request {
	return framework.Request{Method: method, Path: path, Header: http.Header{"Content-Type": {contentType}}, Body: body}
}

// Such a time is read with its offset and written in UTC, where its year no longer has four digits.
func TestNothingIsStoredThatCannotBeReadBack(t *testing.T) {
	t.Parallel()
	for _, at := range []string{"9999-12-31T23:59:59-12:00", "0000-01-01T00:00:00+12:00"} {
		own := newWorkspaceOf(t, framework.Alice)
		own.NewChild(t, "child", framework.By(framework.Alice))
		for path, version := range map[string]string{
			workspacesPath + "/child":                            "tenancy.kcp.io/v1alpha1",
			"/apis/core.kcp.io/v1alpha1/logicalclusters/cluster": "core.kcp.io/v1alpha1",
		} {
			patch := fmt.Sprintf(`{"metadata": {"managedFields": [{"manager": "m", "operation": "Update", "apiVersion": %q, "time": %q,
				"fieldsType": "FieldsV1", "fieldsV1": {"f:metadata": {"f:labels": {"f:a": {}}}}}]}}`, version, at)
			resp := own.Do(t, framework.Alice, typedRequest(http.MethodPatch, path, "application/merge-patch+json", patch))
			own.Do(t, framework.Alice, framework.Request{Path: path}).WantCode(t, http.StatusOK)
			resp.WantStatus(t, http.StatusBadRequest, "read back")
		}
	}
}

func TestYAMLAliasesCountTowardsTheLimitOnABody(t *testing.T) {
	t.Parallel()
	own := newWorkspaceOf(t, framework.Alice)
	body := func(name string, aliases int) string {
		return fmt.Sprintf("apiVersion: v1\nkind: ConfigMap\nmetadata: {name: %s}\ndata: {a: &a %s, b: *a}\nunknown: [%s]\n",
			name, strings.Repeat("x", 100_000), strings.Repeat("*a,", aliases))
	}
	create := func(name string, aliases int) framework.Request {
		return typedRequest(http.MethodPost, configMapsPath, "application/yaml", body(name, aliases))
	}
	own.Do(t, framework.Alice, create("few", 2)).WantCode(t, http.StatusCreated)
	own.Do(t, framework.Alice, create("many", 100)).WantStatus(t, http.StatusRequestEntityTooLarge, "aliases")
	apply := typedRequest(http.MethodPatch, configMapsPath+"/many?fieldManager=m", "Application/Apply-Patch+YAML", body("many", 100))
	own.Do(t, framework.Alice, apply).WantStatus(t, http.StatusRequestEntityTooLarge, "aliases")
}

func distinctRules(n int) []rbacv1.PolicyRule {
	rules := make([]rbacv1.PolicyRule, n)
	for i := range rules {
		rules[i] = framework.Rule("example.com", fmt.Sprint("things", i), "get")
	}
	return rules
}

func TestBindingsDoNotMultiplyARolesRules(t *testing.T) {
	t.Parallel()
	own := newWorkspaceOf(t, framework.Alice)
	role := own.NewRole(t, distinctRules(100)...)
	for range 10 {
		own.Bind(t, framework.UserSubject(framework.Alice), role)
	}
	review, err := own.Kube(framework.Alice).AuthorizationV1().SelfSubjectRulesReviews().Create(t.Context(),
		&authorizationv1.SelfSubjectRulesReview{Spec: authorizationv1.SelfSubjectRulesReviewSpec{Namespace: "default"}}, metav1.CreateOptions{})
	framework.NoError(t, err, "listing the rules")
	ours := slices.DeleteFunc(review.Status.ResourceRules, func(rule authorizationv1.ResourceRule) bool { return rule.APIGroups[0] != "example.com" })
	framework.WantEqual(t, "the number of rules", len(ours), 100)
}

func TestEscalationCheckIsBounded(t *testing.T) {
	t.Parallel()
	own := newWorkspaceOf(t, framework.Alice)
	own.Grant(t, framework.Bob)
	own.GrantRules(t, framework.Bob, append(distinctRules(5000), framework.Rule(rbacv1.GroupName, "clusterroles", "create"))...)
	create := func(name string, rules int) error {
		_, err := own.Kube(framework.Bob).RbacV1().ClusterRoles().Create(t.Context(),
			&rbacv1.ClusterRole{ObjectMeta: metav1.ObjectMeta{Name: name}, Rules: distinctRules(rules)}, metav1.CreateOptions{})
		return err
	}
	framework.NoError(t, create("small", 100), "granting a part of what is held")
	framework.WantStatus(t, create("large", 5000), http.StatusForbidden, "too many to compare")
}

func TestAggregationDoesNotMultiplyWhatIsStored(t *testing.T) {
	t.Parallel()
	own := newWorkspaceOf(t, framework.Alice)
	roles := own.Kube(framework.Alice).RbacV1().ClusterRoles()
	create := func(name string, role rbacv1.ClusterRole) error {
		role.Name = name
		_, err := roles.Create(t.Context(), &role, metav1.CreateOptions{})
		return err
	}
	selecting := func(size string, selectors int) rbacv1.ClusterRole {
		selector := metav1.LabelSelector{MatchLabels: map[string]string{"size": size}}
		return rbacv1.ClusterRole{AggregationRule: &rbacv1.AggregationRule{ClusterRoleSelectors: slices.Repeat([]metav1.LabelSelector{selector}, selectors)}}
	}
	source := func(size string, rule rbacv1.PolicyRule) rbacv1.ClusterRole {
		return rbacv1.ClusterRole{ObjectMeta: metav1.ObjectMeta{Labels: map[string]string{"size": size}}, Rules: []rbacv1.PolicyRule{rule}}
	}
	for i := range 63 {
		framework.NoError(t, create(fmt.Sprintf("large-%02d", i), selecting("large", 1)), "creating an aggregated role")
	}
	framework.NoError(t, create("small", selecting("small", 1)), "creating an aggregated role")
	large := framework.Rule("example.com", "things", "get")
	large.ResourceNames = []string{"one", strings.Repeat("x", 100_000)}
	framework.NoError(t, create("source-large", source("large", large)), "creating a source")
	framework.NoError(t, create("source-small", source("small", framework.Rule("", "secrets", "get"))), "creating a source")

	// Roles are filled in the order of their names.
	framework.Eventually(t, "the last role is filled", func() error {
		role, err := roles.Get(t.Context(), "small", metav1.GetOptions{})
		if err == nil && len(role.Rules) == 0 {
			return fmt.Errorf("role %s has no rules", role.Name)
		}
		return err
	})
	list, err := roles.List(t.Context(), metav1.ListOptions{})
	framework.NoError(t, err, "listing the roles")
	if size := list.Size(); size > 1<<20 {
		t.Errorf("a role of 100 KB has come to take %d bytes", size)
	}
	own.Grant(t, framework.Bob, "large-62")
	review, err := own.Kube(framework.Bob).AuthorizationV1().SelfSubjectAccessReviews().Create(t.Context(), &authorizationv1.SelfSubjectAccessReview{
		Spec: authorizationv1.SelfSubjectAccessReviewSpec{
			ResourceAttributes: &authorizationv1.ResourceAttributes{Verb: "get", Group: "example.com", Resource: "things", Name: "one"},
		},
	}, metav1.CreateOptions{})
	framework.NoError(t, err, "asking")
	framework.WantEqual(t, "whether a role that was left unfilled grants", review.Status.Allowed, true)

	framework.WantStatus(t, create("one-more", selecting("small", 1)), http.StatusForbidden, "64 aggregated")
	framework.WantStatus(t, create("wide", selecting("small", 33)), http.StatusUnprocessableEntity, "32")
}
