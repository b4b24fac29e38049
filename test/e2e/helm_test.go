package e2e

import (
	"path/filepath"
	"testing"

	"arbor.dev/arbor/test/framework"
)

func TestHelmReleaseLifecycle(t *testing.T) {
	t.Parallel()
	chart, err := filepath.Abs("testdata/helm/toys")
	framework.NoError(t, err, "find the chart")
	ws, neighbour := framework.NewWorkspace(t), framework.NewWorkspace(t)
	ws.Grant(t, framework.Alice, "cluster-admin")
	kubectl := ws.Kubectl(t, framework.Alice)
	helm := func(terminal *framework.Kubectl, args ...string) string {
		t.Helper()
		result := terminal.Exec("helm", append(args, "--namespace=shop")...)
		if result.ExitCode != 0 {
			t.Fatal(result)
		}
		return result.Stdout
	}
	wantColors := func(when, want string) {
		t.Helper()
		got := kubectl.Run("get", "-n", "shop", "widgets,configmaps", "-l", "app.kubernetes.io/managed-by=Helm",
			"-o", `jsonpath={range .items[*]}{.kind}/{.metadata.name}={.spec.color}{.data.color} {end}`)
		framework.WantEqual(t, "the release's objects "+when, got, want)
	}
	timeout := "--timeout=" + framework.Timeout.String()

	helm(kubectl, "install", "demo", chart, "--create-namespace", "--wait", timeout)
	wantColors("after the install", "Widget/demo=red ConfigMap/demo=red")
	framework.WantEqual(t, "releases in another workspace", helm(neighbour.Kubectl(t, framework.Admin), "list", "--short"), "")

	helm(kubectl, "upgrade", "demo", chart, "--set=color=blue,spare=true", "--wait", timeout)
	wantColors("after the upgrade", "Widget/demo=blue Widget/demo-spare=blue ConfigMap/demo=blue")

	helm(kubectl, "rollback", "demo", "1", "--wait", timeout)
	wantColors("after the rollback", "Widget/demo=red ConfigMap/demo=red")
	framework.WantContains(t, helm(kubectl, "history", "demo"), "Rollback to 1")

	refused := kubectl.Exec("helm", "upgrade", "demo", chart, "--namespace=shop", "--set=color=green", "--rollback-on-failure")
	framework.WantContains(t, refused.Stderr, `Unsupported value: "green"`)
	wantColors("after a refused upgrade", "Widget/demo=red ConfigMap/demo=red")

	helm(kubectl, "uninstall", "demo", "--wait", timeout)
	wantColors("after the uninstall", "")
	framework.WantEqual(t, "the CRDs left", kubectl.Run("get", "crds", "-o", "jsonpath={.items[*].metadata.name}"), crdWidgetsName)
}
