package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/test/framework"
)

// builtinPart gives the fields of a ClusterRole that has a label, and lets one get a resource of the core group.
func builtinPart(label, resource string) string {
	return fmt.Sprintf(`metadata: {labels: {%s: "true"}}, rules: [{apiGroups: [""], resources: [%s], verbs: [get]}]`, label, resource)
}

func builtinSum(label string) string {
	return fmt.Sprintf(`aggregationRule: {clusterRoleSelectors: [{matchLabels: {%s: "true"}}]}`, label)
}

func builtinResourcesOf(t *testing.T, ws *framework.Workspace, name string) (resources []string) {
	t.Helper()
	role, err := ws.Kube(framework.Admin).RbacV1().ClusterRoles().Get(t.Context(), name, metav1.GetOptions{})
	framework.NoError(t, err, "get ClusterRole %s", name)
	for _, rule := range role.Rules {
		resources = append(resources, rule.Resources...)
	}
	slices.Sort(resources)
	return resources
}

func builtinAwaitResources(t *testing.T, ws *framework.Workspace, name string, want ...string) {
	t.Helper()
	framework.Eventually(t, fmt.Sprintf("ClusterRole %s is about %q", name, want), func() error {
		if got := builtinResourcesOf(t, ws, name); !slices.Equal(got, want) {
			return fmt.Errorf("it is about %q", got)
		}
		return nil
	})
}

func TestBuiltinAggregationFollowsItsWorkspace(t *testing.T) {
	t.Parallel()
	ws, other, roles := framework.NewWorkspace(t), framework.NewWorkspace(t), diffClusterRoles
	builtinSend(t, other, roles.create("foreign", builtinPart("part", "namespaces")))
	builtinSend(t, ws, roles.create("sum", builtinSum("part")))
	builtinSend(t, ws, roles.create("one", builtinPart("part", "secrets")))
	builtinAwaitResources(t, ws, "sum", "secrets")

	// The inner role selects the outer one too.
	builtinSend(t, ws, roles.create("inner", `metadata: {labels: {part: "true"}}, `+builtinSum("inner")))
	builtinSend(t, ws, roles.create("two", builtinPart("inner", "events")))
	builtinSend(t, ws, roles.merge("sum", `metadata: {labels: {inner: "true"}}`))
	builtinAwaitResources(t, ws, "inner", "events", "secrets")
	builtinAwaitResources(t, ws, "sum", "events", "secrets")

	// A cycle does not keep a rule alive, and neither does writing it by hand.
	builtinSend(t, ws, roles.delete("one", ""))
	builtinAwaitResources(t, ws, "sum", "events")
	builtinSend(t, ws, roles.merge("sum", `rules: [`+diffReadSecrets+`]`))
	builtinAwaitResources(t, ws, "sum", "events")
}

func TestBuiltinAggregationFollowsTheBootstrapRoles(t *testing.T) {
	t.Parallel()
	server, roles := framework.StartServer(t), diffClusterRoles
	ws, hiding := server.NewWorkspace(t), server.NewWorkspace(t)
	builtinSend(t, ws, roles.create("sum", builtinSum("part")))
	builtinSend(t, hiding, roles.create("sum", builtinSum("part")))
	builtinSend(t, hiding, roles.create("shared", builtinPart("part", "events")))

	system := server.At("system:admin")
	system.Do(t, framework.ShardAdmin, roles.create("shared", builtinPart("part", "secrets")).Request).WantCode(t, http.StatusCreated)
	system.Do(t, framework.ShardAdmin, roles.create("more", builtinPart("part", "namespaces")).Request).WantCode(t, http.StatusCreated)
	builtinAwaitResources(t, ws, "sum", "namespaces", "secrets")
	builtinAwaitResources(t, hiding, "sum", "events", "namespaces")
}

func TestBuiltinAggregationExtendsViewInOneWorkspace(t *testing.T) {
	t.Parallel()
	ws, other := framework.NewWorkspace(t), framework.NewWorkspace(t)
	ws.Grant(t, framework.Bob, "view")
	other.Grant(t, framework.Bob, "view")
	ws.Do(t, framework.Admin, diffClusterRoles.get("view").Request).WantCode(t, http.StatusNotFound)
	get := diffSecrets.in("default").get("missing").Request
	ws.Do(t, framework.Bob, get).WantCode(t, http.StatusForbidden)

	builtinSend(t, ws, diffClusterRoles.create("view-secrets", builtinPart("rbac.authorization.k8s.io/aggregate-to-view", "secrets")))
	ws.Do(t, framework.Bob, get).WantCode(t, http.StatusNotFound)
	other.Do(t, framework.Bob, get).WantCode(t, http.StatusForbidden)
}

// The rules for Roles and RoleBindings are in the differential test.
func TestBuiltinEscalationCountsOnlyThisWorkspace(t *testing.T) {
	t.Parallel()
	const group = "rbac.authorization.k8s.io"
	ws, other, alice := framework.NewWorkspace(t), framework.NewWorkspace(t), framework.Alice
	other.Grant(t, alice, "cluster-admin")
	ws.GrantRules(t, alice, framework.Rule(group, "clusterroles", "create"), framework.Rule(group, "clusterrolebindings", "create"))

	write := diffClusterRoles.create("reader", `rules: [`+diffReadSecrets+`]`).Request
	aggregate := diffClusterRoles.create("sum", builtinSum("part")).Request
	bind := diffClusterRoleBindings.create("bound", `roleRef: {kind: ClusterRole, name: edit}, subjects: [{kind: User, name: alice}]`).Request
	for _, request := range []framework.Request{write, aggregate, bind} {
		other.Do(t, alice, request).WantCode(t, http.StatusCreated)
		ws.Do(t, alice, request).WantStatus(t, http.StatusForbidden, "not currently held")
	}

	ws.GrantRules(t, alice, framework.Rule(group, "clusterroles", "escalate"))
	ws.Do(t, alice, write).WantCode(t, http.StatusCreated)
	ws.Do(t, alice, aggregate).WantCode(t, http.StatusCreated)
	ws.Do(t, alice, bind).WantCode(t, http.StatusForbidden)
	ws.GrantRules(t, alice, framework.Rule(group, "clusterroles", "bind"))
	ws.Do(t, alice, bind).WantCode(t, http.StatusCreated)
}
