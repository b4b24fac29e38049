package e2e

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"arbor.dev/arbor/test/framework"
)

const storyWorkspace = `
apiVersion: tenancy.kcp.io/v1alpha1
kind: Workspace
metadata:
  name: %s
spec:
  type: {name: %s, path: root}
`

const storyApplication = `
apiVersion: v1
kind: Namespace
metadata:
  name: shop
---
apiVersion: v1
kind: ConfigMap
metadata: {name: settings, namespace: shop}
data: {currency: EUR}
---
apiVersion: v1
kind: Secret
metadata: {name: database, namespace: shop}
stringData: {password: hunter2}
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: checkout, namespace: shop}
`

// A person starts Arbor, builds root:acme:web with kubectl and the admin.kubeconfig, lets a colleague in, restarts the
// server, and finds everything in place.
func TestStory(t *testing.T) {
	t.Parallel()
	server := framework.StartServer(t)
	framework.Eventually(t, "the server says how to connect", func() error {
		if !strings.Contains(server.Log(), server.Process().AdminKubeconfig()) {
			return errors.New("its output does not name the kubeconfig")
		}
		return nil
	})

	// A copy, so that the credentials of the first start are the ones used after the restart.
	kubeconfig, err := os.ReadFile(server.Process().AdminKubeconfig())
	framework.NoError(t, err, "read admin.kubeconfig")
	admin := server.Root().Kubectl(t, framework.Anonymous)
	admin.WriteFile(".kube/config", string(kubeconfig))

	// create returns the flag that points kubectl at the new workspace.
	create := func(inParent, name, workspaceType string) string {
		admin.Apply(fmt.Sprintf(storyWorkspace, name, workspaceType), inParent)
		return "--server=" + admin.Run(inParent, "wait", "workspace/"+name, "--for=jsonpath={.status.phase}=Ready", "--timeout=1m", "-o", "jsonpath={.spec.URL}")
	}
	inAcme := create("--context=root", "acme", "organization")
	inWeb := create(inAcme, "web", "team")
	framework.WantEqual(t, "URL of the team's workspace", inWeb, "--server="+server.URL()+"/clusters/root:acme:web")
	admin.Apply(storyApplication, inWeb)

	bob := server.At("root:acme:web").Kubectl(t, framework.Bob)
	framework.WantContains(t, bob.Fail("get", "configmaps", "-n", "shop"), "Forbidden")
	admin.Run(inWeb, "create", "clusterrolebinding", "bob-enters", "--clusterrole="+framework.AccessRole, "--user=bob")
	admin.Run(inWeb, "create", "rolebinding", "bob-edits", "-n", "shop", "--clusterrole=edit", "--user=bob")
	bob.Run("create", "configmap", "notes", "-n", "shop", "--from-literal=from=bob")

	snapshot := func() string {
		return admin.Run(inWeb, "get", "-n", "shop", "-o", "yaml",
			"namespace/shop", "configmap/settings", "configmap/notes", "secret/database", "serviceaccount/checkout", "rolebinding/bob-edits")
	}
	before := snapshot()
	framework.WantContains(t, before, "currency: EUR", "from: bob", "password: aHVudGVyMg==")

	server.Restart(t)

	framework.WantEqual(t, "objects after the restart", snapshot(), before)
	framework.WantContains(t, admin.Run("get", "ws", "acme"), "organization", "Ready")
	framework.WantContains(t, admin.Run(inAcme, "get", "workspaces"), "web", "team", "Ready")
	framework.WantEqual(t, "what bob reads", bob.Run("get", "configmap", "settings", "-n", "shop", "-o", "jsonpath={.data.currency}"), "EUR")
	framework.WantContains(t, bob.Fail("get", "configmaps", "-n", "default"), "Forbidden")
	framework.WantContains(t, bob.Fail(inAcme, "get", "--raw", "/api"), "Forbidden")
	framework.WantContains(t, admin.Fail(inAcme, "get", "namespace", "shop"), "NotFound")

	inAPI := create(inAcme, "api", "team")
	framework.WantEqual(t, "namespaces of a new workspace", admin.Run(inAPI, "get", "namespaces", "-o", "name"), "namespace/default")
}
