package e2e

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	apisv1alpha2 "github.com/kcp-dev/sdk/apis/apis/v1alpha2"
	corev1alpha1 "github.com/kcp-dev/sdk/apis/core/v1alpha1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"arbor.dev/arbor/test/framework"
)

// exportParent returns a workspace in which user is an admin.
func exportParent(t *testing.T, server *framework.Server, user framework.User) *framework.Workspace {
	parent := server.NewWorkspace(t)
	parent.Grant(t, user, "cluster-admin")
	return parent
}

func exportTo(t *testing.T, ws *framework.Workspace, user framework.User) string {
	t.Helper()
	file := filepath.Join(t.TempDir(), "the.export")
	framework.WantContains(t, ws.Kubectl(t, user).Run("ws", "export", "--output", file), "Exported "+ws.Path)
	return file
}

func exportChildNames(t *testing.T, parent *framework.Workspace) []string {
	list, err := workspacesIn(parent, framework.Admin).List(t.Context(), metav1.ListOptions{})
	framework.NoError(t, err, "list the children of %s", parent.Path)
	return sortedNames(t, list)
}

func exportOwn(t *testing.T, ws *framework.Workspace, name string, owners ...metav1.OwnerReference) {
	t.Helper()
	_, err := configMapsIn(ws, framework.Admin).Patch(t.Context(), name, types.MergePatchType, garbagePatch(t, "ownerReferences", owners), metav1.PatchOptions{})
	framework.NoError(t, err, "give %s its owners", name)
}

// exportOwners returns the references that the ConfigMap "dependent" should have.
func exportOwners(t *testing.T, ws *framework.Workspace) []metav1.OwnerReference {
	t.Helper()
	widget, err := crdWidgetsIn(ws, "v1", "default").Get(t.Context(), "widget", metav1.GetOptions{})
	framework.NoError(t, err, "get the widget")
	accountAwaitDefaults(t, ws, "default")
	bundle, err := configMapsIn(ws, framework.Admin).Get(t.Context(), "kube-root-ca.crt", metav1.GetOptions{})
	framework.NoError(t, err, "get the CA bundle")
	return []metav1.OwnerReference{
		{APIVersion: "example.com/v1", Kind: "Widget", Name: "widget", UID: widget.GetUID(), Controller: new(true)},
		{APIVersion: "tenancy.kcp.io/v1alpha1", Kind: "Workspace", Name: "api", UID: workspaceObject(t, ws.WaitForChild(t, "api")).UID},
		{APIVersion: "v1", Kind: "ConfigMap", Name: bundle.Name, UID: bundle.UID},
	}
}

func TestExportAndImport(t *testing.T) {
	t.Parallel()
	source := exportParent(t, framework.Shared(t), framework.Alice).NewChild(t, "web", framework.By(framework.Alice))
	alice := source.Kubectl(t, framework.Alice)
	content, err := filepath.Abs("testdata/export/content.yaml")
	framework.NoError(t, err, "find the manifests")
	alice.Run("apply", "--server-side", "--filename", content)
	crdCreate(t, source, crdWidgets(t))
	crdPut(t, crdWidgetsIn(source, "v1", "default"), crdWidget("widget", map[string]any{"color": "red"}, "example.com/hold"))
	alice.Run("patch", "widget", "widget", "--subresource=status", "--type=merge", `--patch={"status":{"replicas":3}}`)
	api := source.NewChild(t, "api", framework.By(framework.Alice), framework.OfType(source.Path, "project"))
	leaf := api.NewChild(t, "leaf", framework.By(framework.Alice))
	want := map[string]string{}
	for i := range 260 {
		want[fmt.Sprint("c", i)] = putConfigMap(t, leaf, fmt.Sprint("c", i), fmt.Sprint(i)).Data["mark"]
	}
	grant := source.Bind(t, framework.GroupSubject("system:cluster:"+leaf.ID), "view")
	putConfigMap(t, source, "dependent", "")
	exportOwn(t, source, "dependent", exportOwners(t, source)...)
	alice.Run("annotate", "logicalcluster", "cluster", "authorization.kcp.io/required-groups=engineering")

	file := exportTo(t, source, framework.Alice)
	info, err := os.Stat(file)
	framework.NoError(t, err, "look at the export")
	framework.WantEqual(t, "the export's mode", info.Mode(), 0o600)

	for name, server := range map[string]*framework.Server{"same installation": framework.Shared(t), "another": framework.StartServer(t).Server} {
		t.Run(name, func(t *testing.T) {
			parent := exportParent(t, server, framework.Bob)
			result := parent.Kubectl(t, framework.Bob).Try("ws", "import", file, "--name", "copy")
			framework.WantContains(t, result.String(), "exited with 0", "in 3 workspaces) as "+parent.Path+":copy")
			copied := parent.WaitForChild(t, "copy")
			copiedAPI := copied.WaitForChild(t, "api")
			copiedLeaf := copiedAPI.WaitForChild(t, "leaf")
			framework.WantEqual(t, "ConfigMaps of the leaf", marksIn(t, copiedLeaf), want)
			framework.WantEqual(t, "the type's path", workspaceObject(t, copiedAPI).Spec.Type.Path, copied.Path)
			framework.WantEqual(t, "the mark of an unfinished import", workspaceObject(t, copied).Annotations["arbor.dev/unfinished-import"], "")
			framework.WantEqual(t, "required groups", logicalClusterOf(t, copied).Annotations["authorization.kcp.io/required-groups"], "engineering")

			bob := copied.Kubectl(t, framework.Bob)
			framework.WantEqual(t, "the widget", bob.Run("get", "widget", "widget", "-o=jsonpath={.spec.color} {.status.replicas} {.metadata.finalizers[0]}"), "red 3 example.com/hold")
			framework.WantEqual(t, "the grant to a child's accounts", bob.Run("get", "clusterrolebinding", grant, "-o=jsonpath={.subjects[0].name}"), "system:cluster:"+copiedLeaf.ID)
			framework.WantEqual(t, "admins", bob.Run("get", "clusterrolebinding", "workspace-admin", "-o=jsonpath={.subjects[*].name}"), "bob alice")
			framework.WantEqual(t, "the Secret", bob.Run("get", "secret", "password", "-n=app", "-o=jsonpath={.data.value}"), base64.StdEncoding.EncodeToString([]byte("s3cret ü")))
			framework.WantEqual(t, "Events", bob.Run("get", "events", "-n=app", "-o=name"), "")
			framework.WantContains(t, bob.Fail("label", "configmap", "settings", "-n=app", "a=b"), "no-settings")
			framework.WantEqual(t, "the field manager", bob.Run("get", "configmap", "settings", "-n=app", "--show-managed-fields", "-o=jsonpath={.metadata.managedFields[*].manager}"), "kubectl")

			garbageCatchUp(t, copied)
			dependent, err := configMapsIn(copied, framework.Bob).Get(t.Context(), "dependent", metav1.GetOptions{})
			framework.NoError(t, err, "get the dependent")
			framework.WantEqual(t, "its owners", dependent.OwnerReferences, exportOwners(t, copied))

			framework.Eventually(t, "the ServiceAccount has a token of the copy", func() error {
				secret, err := copied.Kube(framework.Bob).CoreV1().Secrets("app").Get(t.Context(), "robot", metav1.GetOptions{})
				if token := string(secret.Data[corev1.ServiceAccountTokenKey]); err == nil && (token == "" || !accountReview(t, copied, token).Authenticated) {
					err = fmt.Errorf("it has %q", secret.Data)
				}
				return err
			})
			framework.WantContains(t, parent.Kubectl(t, framework.Bob).Fail("ws", "import", file, "--name", "copy"), "already exists", "--name")
		})
	}
}

// The consumer sorts before the provider, so its binding has to wait for a later round.
func TestExportWithBindingsAndEnvironments(t *testing.T) {
	t.Parallel()
	source := framework.NewWorkspace(t)
	consumer, provider := source.NewChild(t, "a-consumer"), source.NewChild(t, "b-provider")
	provider.Kubectl(t, framework.Admin).Apply(`
apiVersion: apis.kcp.io/v1alpha1
kind: APIResourceSchema
metadata: {name: v1.gadgets.example.org}
spec:
  group: example.org
  scope: Namespaced
  names: {plural: gadgets, singular: gadget, kind: Gadget, listKind: GadgetList}
  versions: [{name: v1, served: true, storage: true, schema: {type: object, x-kubernetes-preserve-unknown-fields: true}}]
---
apiVersion: apis.kcp.io/v1alpha2
kind: APIExport
metadata: {name: gadgets}
spec:
  resources: [{name: gadgets, group: example.org, schema: v1.gadgets.example.org, storage: {crd: {}}}]`)
	kubectl := consumer.Kubectl(t, framework.Admin)
	kubectl.Apply(`---
{apiVersion: apis.kcp.io/v1alpha2, kind: APIBinding, metadata: {name: gadgets}, spec: {reference: {export: {name: gadgets, path: "` + provider.Path + `"}}}}
---
{apiVersion: environments.arbor.dev/v1alpha1, kind: EnvironmentTemplate, metadata: {name: shell}, spec: {defaultImage: "example.com/shell:1"}}`)
	kubectl.Run("wait", "apibinding/gadgets", "--for=jsonpath={.status.phase}=Bound")
	kubectl.Apply(`---
{apiVersion: example.org/v1, kind: Gadget, metadata: {name: first}, spec: {color: blue}}
---
{apiVersion: environments.arbor.dev/v1alpha1, kind: Environment, metadata: {name: first}, spec: {templateRef: {name: shell}}}`)

	parent := exportParent(t, source.Server, framework.Bob)
	parent.Kubectl(t, framework.Bob).Run("ws", "import", exportTo(t, source, framework.Admin))
	copied := parent.WaitForChild(t, source.Name)
	bob := copied.WaitForChild(t, consumer.Name).Kubectl(t, framework.Bob)
	framework.WantEqual(t, "the bound export", bob.Run("get", "apibinding", "gadgets", "-o=jsonpath={.status.apiExportClusterName}"), copied.WaitForChild(t, provider.Name).ID)
	framework.WantEqual(t, "the gadget", bob.Run("get", "gadget", "first", "-o=jsonpath={.spec.color}"), "blue")
	framework.WantEqual(t, "the Environment", bob.Run("get", "environment", "first", "-o=jsonpath={.status.owner.name} {.spec.templateRef.path}"), "bob "+copied.Path+":"+consumer.Name)
}

// The export that claims sorts before the one that it claims from.
func TestExportKeepsClaimsAndTheirAnswers(t *testing.T) {
	t.Parallel()
	source := framework.NewWorkspace(t)
	carts := sharingExport(t, source.NewChild(t, "z-carts"), "Cart")
	onCarts, onSecrets := sharingClaim(sharingGroup, "carts", "get"), sharingClaim("", "secrets", "get")
	onCarts.IdentityHash = carts.identity
	bills := sharingExport(t, source.NewChild(t, "a-bills"), "Bill", onCarts, onSecrets)
	framework.NoError(t, sharingCreateType(t, source, framework.Admin, "shop", "InitializeOnly", bills), "create the type")
	bindingIn := func(ws *framework.Workspace) apisv1alpha2.APIBinding {
		list, err := ws.KCP(framework.Admin).ApisV1alpha2().APIBindings().List(t.Context(), metav1.ListOptions{})
		framework.NoError(t, err, "list the bindings")
		framework.WantEqual(t, "the number of bindings in "+ws.Path, len(list.Items), 1)
		return list.Items[0]
	}
	ownerIn := func(ws *framework.Workspace) metav1.OwnerReference {
		binding := bindingIn(ws)
		return metav1.OwnerReference{APIVersion: "apis.kcp.io/v1alpha2", Kind: "APIBinding", Name: binding.Name, UID: binding.UID}
	}
	// The type has accepted both claims.
	some, none := source.NewChild(t, "some", framework.OfType(source.Path, "shop")), source.NewChild(t, "none", framework.OfType(source.Path, "shop"))
	sharingAnswer(t, some, bindingIn(some).Name, sharingAccept(onCarts, nil))
	sharingAnswer(t, none, bindingIn(none).Name)
	putConfigMap(t, some, "dependent", "")
	exportOwn(t, some, "dependent", ownerIn(some))

	parent := exportParent(t, source.Server, framework.Bob)
	parent.Kubectl(t, framework.Bob).Run("ws", "import", exportTo(t, source, framework.Admin))
	copied := parent.WaitForChild(t, source.Name)
	exportIn := func(child, name string) *apisv1alpha2.APIExport {
		export, err := copied.WaitForChild(t, child).KCP(framework.Bob).ApisV1alpha2().APIExports().Get(t.Context(), name, metav1.GetOptions{})
		framework.NoError(t, err, "get the export %s", name)
		return export
	}
	onCarts.IdentityHash = exportIn("z-carts", "carts").Status.IdentityHash
	framework.WantEqual(t, "the claims", exportIn("a-bills", "bills").Spec.PermissionClaims, []apisv1alpha2.PermissionClaim{onCarts, onSecrets})
	some, none = copied.WaitForChild(t, "some"), copied.WaitForChild(t, "none")
	framework.WantEqual(t, "the answers", bindingIn(some).Spec.PermissionClaims, []apisv1alpha2.AcceptablePermissionClaim{sharingAccept(onCarts, nil)})
	framework.WantEqual(t, "the answers where there were none", bindingIn(none).Spec.PermissionClaims, nil)
	dependent, err := configMapsIn(some, framework.Bob).Get(t.Context(), "dependent", metav1.GetOptions{})
	framework.NoError(t, err, "get the dependent")
	framework.WantEqual(t, "its owners", dependent.OwnerReferences, []metav1.OwnerReference{ownerIn(some)})
}

// A command is silent at first, so an initializer holds this one until it has spoken.
func TestExportImportShowsProgress(t *testing.T) {
	t.Parallel()
	// With one shard, the copy is behind the initializer's URL.
	server := framework.StartServer(t)
	parent := server.NewWorkspace(t)
	defineStuckType(t, parent)
	initializer := initializerOf(t, parent, "stuck", framework.Admin)
	plugin := framework.StartProcess(t, "kubectl-ws", "import", exportTo(t, server.NewWorkspace(t), framework.Admin),
		"--name=copy", "--type=stuck", "--kubeconfig="+parent.Kubectl(t, framework.Admin).Kubeconfig)
	await := func(text string) {
		framework.Eventually(t, "the import says "+text, func() error {
			if log := plugin.Log(); !strings.Contains(log, text) {
				return fmt.Errorf("it has said: %s", log)
			}
			return nil
		})
	}
	await("copy is Initializing")
	id := parent.WaitForPhase(t, "copy", corev1alpha1.LogicalClusterPhaseInitializing).Spec.Cluster
	initializer.finish(t, id)
	await("Imported ")
	framework.WantContains(t, plugin.Log(), "Importing "+parent.Path+":copy: 1 of ")
}

func TestExportTakesTheCallersRights(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	putConfigMap(t, ws, "visible", "1")
	ws.Kubectl(t, framework.Admin).Run("create", "secret", "generic", "hidden")
	ws.NewChild(t, "closed")
	ws.GrantRules(t, framework.Carol, framework.Rule("", "configmaps", "list"), framework.Rule("core.kcp.io", "logicalclusters", "get"), framework.Rule("tenancy.kcp.io", "workspaces", "list"))

	carol := ws.Kubectl(t, framework.Carol)
	framework.WantContains(t, carol.Fail("ws", "export"), "you may not list", "--partial")
	if left, _ := filepath.Glob(filepath.Join(carol.Home, "*export*")); len(left) > 0 {
		t.Errorf("a failed export left %q", left)
	}
	result := carol.Try("ws", "export", "--partial")
	framework.WantContains(t, result.String(), "exited with 0", "you may not list secrets", "cannot enter workspace "+ws.Path+":closed")
	file := filepath.Join(carol.Home, ws.Name+".export")

	framework.WantContains(t, carol.Fail("ws", "import", file), "forbidden")
	parent := exportParent(t, ws.Server, framework.Carol)
	parent.Kubectl(t, framework.Carol).Run("ws", "import", file)
	copied := parent.WaitForChild(t, ws.Name)
	framework.WantEqual(t, "ConfigMaps", marksIn(t, copied), map[string]string{"visible": "1"})
	framework.WantEqual(t, "Secrets", copied.Kubectl(t, framework.Carol).Run("get", "secrets", "-o=name"), "")
}

func TestExportDamagedFileWritesNothing(t *testing.T) {
	t.Parallel()
	parent := framework.NewWorkspace(t)
	whole, err := os.ReadFile(exportTo(t, framework.NewWorkspace(t), framework.Admin))
	framework.NoError(t, err, "read the export")
	changed := bytes.Clone(whole)
	changed[len(changed)-40] ^= 1
	kubectl := parent.Kubectl(t, framework.Admin)
	for _, data := range [][]byte{nil, whole[:len(whole)-1], changed} {
		framework.WantContains(t, kubectl.Fail("ws", "import", kubectl.WriteFile("damaged", string(data))), "damaged or truncated")
	}
	framework.WantEqual(t, "children", exportChildNames(t, parent), nil)
}

func TestExportFailedImportContinues(t *testing.T) {
	t.Parallel()
	catalog, source := framework.NewWorkspace(t), framework.NewWorkspace(t)
	catalog.Kubectl(t, framework.Admin).Apply("---\n{apiVersion: tenancy.kcp.io/v1alpha1, kind: WorkspaceType, metadata: {name: special}}")
	putConfigMap(t, source, "outer", "1")
	putConfigMap(t, source.NewChild(t, "inner", framework.OfType(catalog.Path, "special")), "inner", "2")
	file := exportTo(t, source, framework.Admin)

	parent := exportParent(t, source.Server, framework.Dave)
	dave := parent.Kubectl(t, framework.Dave)
	framework.WantContains(t, dave.Fail("ws", "import", file), "workspaces.tenancy.kcp.io inner", `the verb "use"`, "unfinished", "same command again")
	framework.WantContains(t, dave.Fail("ws", "import", exportTo(t, catalog, framework.Admin), "--name", source.Name), "already exists")

	catalog.GrantRules(t, framework.Dave, framework.Rule("tenancy.kcp.io", "workspacetypes", "use"))
	dave.Run("ws", "import", file)
	copied := parent.WaitForChild(t, source.Name)
	framework.WantEqual(t, "outer ConfigMaps", marksIn(t, copied), map[string]string{"outer": "1"})
	framework.WantEqual(t, "inner ConfigMaps", marksIn(t, copied.WaitForChild(t, "inner")), map[string]string{"inner": "2"})
}
