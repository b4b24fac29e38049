package e2e

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	corev1alpha1 "github.com/kcp-dev/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "github.com/kcp-dev/sdk/apis/tenancy/v1alpha1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/test/framework"
)

// defineStuckType defines the type "stuck", whose initializer nobody runs, and returns that initializer.
func defineStuckType(t *testing.T, ws *framework.Workspace) string {
	t.Helper()
	_, err := ws.KCP(framework.Admin).TenancyV1alpha1().WorkspaceTypes().Create(t.Context(), &tenancyv1alpha1.WorkspaceType{
		ObjectMeta: metav1.ObjectMeta{Name: "stuck"},
		Spec:       tenancyv1alpha1.WorkspaceTypeSpec{Initializer: true},
	}, metav1.CreateOptions{})
	framework.NoError(t, err, "create the type")
	return ws.ID + ":stuck"
}

func TestPluginCreate(t *testing.T) {
	t.Parallel()
	org := framework.NewWorkspace(t, framework.OfType("root", "organization"))
	k := org.Kubectl(t, framework.Admin)

	framework.WantContains(t, k.Run("create", "workspace", "web", "--type", "team"), `"web" (type root:team) is ready to use`)
	wantKubectlAt(t, k, org.Path)

	before := kubeconfigText(t, k.Kubeconfig)
	for _, tc := range []struct {
		args []string
		want string
	}{
		{[]string{"web"}, "--ignore-existing"},
		{[]string{"web", "--ignore-existing", "--type", "universal"}, "with type root:team, not universal"},
		{[]string{"Web"}, "lower-case"},
		{[]string{"web:api"}, "is a path"},
		{[]string{"x", "--type", "nonesuch"}, "nonesuch"},
		{[]string{"x", "--location-selector", "a in b"}, "--location-selector"},
		{[]string{"x", "--create-context", "test"}, `context "test" already exists`},
		{[]string{"x", "--timeout", "5"}, "with a unit"},
	} {
		framework.WantContains(t, k.Fail(append([]string{"create", "workspace", "--enter"}, tc.args...)...), tc.want)
	}
	framework.WantEqual(t, "the kubeconfig", kubeconfigText(t, k.Kubeconfig), before)
	framework.WantEqual(t, "workspaces", k.Run("get", "workspaces", "-o", "name"), "workspace.tenancy.kcp.io/web")

	// A script can run the same line twice.
	for range 2 {
		k.Run("create", "workspace", "shop", "--ignore-existing", "--create-context", "shop")
	}
	framework.WantEqual(t, "the current context", k.Run("config", "current-context"), "test")
	framework.WantEqual(t, "the new context", k.Run("ws", ".", "--short", "--context", "shop"), org.Path+":shop")

	k.Run("ws", "create", "web", "--type", "root:team", "--ignore-existing", "--enter", "--create-context", "web")
	framework.WantEqual(t, "the current context", k.Run("config", "current-context"), "web")
	wantKubectlAt(t, k, org.Path+":web")
	k.Run("ws", "-")
	wantKubectlAt(t, k, org.Path)
}

func TestPluginCreateSaysWhatItWaitsFor(t *testing.T) {
	t.Parallel()
	top := framework.NewWorkspace(t)
	initializer := defineStuckType(t, top)
	k := top.Kubectl(t, framework.Admin)
	before := kubeconfigText(t, k.Kubeconfig)

	// The waits resume on workspaces that are known to be stuck, so that a slow server cannot change the news.
	k.Fail("create", "workspace", "slow", "--type", "stuck", "--timeout", "1ms")
	top.WaitForPhase(t, "slow", corev1alpha1.LogicalClusterPhaseInitializing)
	framework.WantContains(t, k.Fail("create", "workspace", "slow", "--ignore-existing", "--enter", "--timeout", "3s"),
		"Waiting: workspace "+top.Path+":slow is Initializing, pending initializers: "+initializer, "error: after 3s")

	k.Fail("create", "workspace", "far", "--location-selector", "region=moon", "--timeout", "1ms")
	framework.Eventually(t, "the plugin shows why far has no shard", func() error {
		if got := k.Fail("create", "workspace", "far", "--ignore-existing", "--timeout", "1s"); !strings.Contains(got, "still Scheduling (") {
			return errors.New(got)
		}
		return nil
	})
	framework.WantEqual(t, "the kubeconfig", kubeconfigText(t, k.Kubeconfig), before)

	top.GrantRules(t, framework.Alice, framework.Rule("tenancy.kcp.io", "workspaces", "list"))
	framework.WantContains(t, top.Kubectl(t, framework.Alice).Fail("ws", "slow"), "slow is Initializing", initializer)
}

func TestPluginFirstCommandAfterEnter(t *testing.T) {
	t.Parallel()
	top := framework.NewWorkspace(t)
	// Bob cannot read the Workspace, so his plugin has to find out from the inside that it is ready.
	top.GrantRules(t, framework.Alice, framework.Rule("tenancy.kcp.io", "workspaces", "create", "get"))
	top.GrantRules(t, framework.Bob, framework.Rule("tenancy.kcp.io", "workspaces", "create"))

	for _, user := range []framework.User{framework.Alice, framework.Bob} {
		t.Run(user.Name, func(t *testing.T) {
			t.Parallel()
			k := top.Kubectl(t, user)
			for i := range 100 {
				name := fmt.Sprintf("%s-%d", user.Name, i)
				k.Run("create", "workspace", name, "--enter", "--context", "test")
				// Each workspace can have only one of this name, so a move that did not happen fails too.
				k.Run("create", "configmap", "first")
			}
		})
	}
}
