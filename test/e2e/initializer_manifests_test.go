package e2e

import (
	"fmt"
	"net/http"
	"testing"

	tenancyv1alpha1 "github.com/kcp-dev/sdk/apis/tenancy/v1alpha1"
	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/test/framework"
)

const manifestsAnnotation = "arbor.dev/manifests"

// manifestConfigMap is the manifest of a markedConfigMap.
func manifestConfigMap(name, mark string) string {
	return fmt.Sprintf("{apiVersion: v1, kind: ConfigMap, metadata: {name: %s, labels: {marked: 'true'}}, data: {mark: %s}}\n", name, mark)
}

func putManifests(t *testing.T, ws *framework.Workspace, name string, files map[string]string) {
	t.Helper()
	object := &corev1.ConfigMap{ObjectMeta: metav1.ObjectMeta{Name: name}, Data: files}
	_, err := configMapsIn(ws, framework.Admin).Update(t.Context(), object, metav1.UpdateOptions{})
	if apierrors.IsNotFound(err) {
		_, err = configMapsIn(ws, framework.Admin).Create(t.Context(), object, metav1.CreateOptions{})
	}
	framework.NoError(t, err, "write the manifests %s", name)
}

// defineTypeWithManifests names the ConfigMap of the type's own name.
func defineTypeWithManifests(t *testing.T, ws *framework.Workspace, name string, spec typeSpec) framework.WorkspaceOption {
	t.Helper()
	object := &tenancyv1alpha1.WorkspaceType{ObjectMeta: metav1.ObjectMeta{Name: name, Annotations: map[string]string{manifestsAnnotation: "default/" + name}}, Spec: spec}
	_, err := ws.KCP(framework.Admin).TenancyV1alpha1().WorkspaceTypes().Create(t.Context(), object, metav1.CreateOptions{})
	framework.NoError(t, err, "create type %s", name)
	return framework.OfType(ws.Path, name)
}

func TestManifestsAreAppliedBeforeReady(t *testing.T) {
	t.Parallel()
	platform := framework.NewWorkspace(t)
	k := platform.Kubectl(t, framework.Admin)
	// Each object comes before what it needs, in a file as a Windows editor saves it.
	k.WriteFile("files/a.yaml", "\ufeffapiVersion: example.com/v1\r\nkind: Gadget\r\nmetadata: {name: first, namespace: apps}\r\nspec: {size: 9007199254740993}\r\n---\r\n"+
		"apiVersion: v1\r\nkind: Namespace\r\nmetadata: {name: apps}\r\n")
	k.WriteFile("files/b.yaml", `
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: team}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: cluster-admin}
subjects: [{kind: User, name: bob}]
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata: {name: gadgets.example.com}
spec:
  group: example.com
  scope: Namespaced
  names: {kind: Gadget, plural: gadgets}
  versions:
  - {name: v1, served: true, storage: true, schema: {openAPIV3Schema: {type: object, x-kubernetes-preserve-unknown-fields: true}}}
`)
	k.Run("create", "configmap", "team", "--from-file=files")
	ws := platform.NewChild(t, "child", defineTypeWithManifests(t, platform, "team", typeSpec{}), allowCreating(t, platform, framework.Alice))
	framework.WantEqual(t, "the gadget's size", ws.Kubectl(t, framework.Bob).Run("get", "gadget", "first", "-n", "apps", "-o", "jsonpath={.spec.size}"), "9007199254740993")
	k.Run("wait", "--for=condition=ManifestsApplied", "workspace/child")
}

func TestManifestsOfBasesComeFirst(t *testing.T) {
	t.Parallel()
	platform := framework.NewWorkspace(t)
	// In this diamond, the one applied later overwrites the ConfigMap that two have in common.
	for name, shared := range map[string][]string{"base": {"bl", "br"}, "left": {"bl", "lr"}, "right": {"br", "lr", "rt"}, "top": {"rt"}} {
		files := map[string]string{}
		for _, configMap := range shared {
			files[configMap] = manifestConfigMap(configMap, name)
		}
		putManifests(t, platform, name, files)
	}
	defineTypeWithManifests(t, platform, "base", typeSpec{})
	defineTypeWithManifests(t, platform, "left", extending(typeIn(platform, "base")))
	defineTypeWithManifests(t, platform, "right", extending(typeIn(platform, "base")))
	defineTypeWithManifests(t, platform, "top", extending(typeIn(platform, "left"), typeIn(platform, "right")))
	elsewhere := framework.NewWorkspace(t)
	ws := elsewhere.NewChild(t, "child", defineType(t, elsewhere, "heir", extending(typeIn(platform, "top"))))
	framework.WantEqual(t, "who wrote last", marksIn(t, ws), map[string]string{"bl": "left", "br": "right", "lr": "right", "rt": "top"})
}

func TestManifestsAreRetriedWhenMended(t *testing.T) {
	t.Parallel()
	server := framework.StartServer(t)
	platform := server.NewWorkspace(t)
	defineTypeWithManifests(t, platform, "team", typeSpec{})
	ws := newInitializingChild(t, platform, "child", "team")
	waitForWorkspaceCondition(t, ws, "ManifestsMissing", "default/team")
	waitForWorkspaceCondition(t, ws, "InitializerExists", "system:manifests:"+platform.ID+":team")

	for _, step := range [][3]string{
		{"kind: [", "ManifestInvalid", `key "b", document 1: yaml: line 1`},
		{"{apiVersion: v1, kind: Pod, metadata: {name: x}}", "ManifestRefused", `no kind "Pod"`},
		{"{apiVersion: v1, kind: Secret, metadata: {name: x, namespace: missing}}", "ManifestRefused", `"missing" not found`},
		{"{apiVersion: v1, kind: Secret, metadata: {name: x}, dta: {}}", "ManifestRefused", "dta"},
	} {
		putManifests(t, platform, "team", map[string]string{"a": manifestConfigMap("a", "early"), "b": step[0]})
		waitForWorkspaceCondition(t, ws, step[1], step[2])
	}
	server.Restart(t)
	putManifests(t, platform, "team", map[string]string{"a": manifestConfigMap("a", "mended"), "b": manifestConfigMap("b", "mended")})
	framework.WantEqual(t, "the ConfigMaps", marksIn(t, platform.WaitForChild(t, "child")), map[string]string{"a": "mended", "b": "mended"})
}

func TestManifestsHaveOnlyTheTypesPermissions(t *testing.T) {
	t.Parallel()
	platform := framework.NewWorkspace(t)
	k := platform.Kubectl(t, framework.Admin)
	files := map[string]string{"a": manifestConfigMap("a", "x"), "b": "{apiVersion: v1, kind: Secret, metadata: {name: b}}"}
	putManifests(t, platform, "team", files)
	defineTypeWithManifests(t, platform, "team", typeSpec{InitializerPermissions: []rbacv1.PolicyRule{framework.Rule("", "configmaps", "create")}})
	ws := newInitializingChild(t, platform, "child", "team")
	waitForWorkspaceCondition(t, ws, "ManifestRefused", `Secret "b"`, `cannot create resource "secrets"`)

	// To create is not to change, but what has not changed is no obstacle.
	files["a"] = manifestConfigMap("a", "changed")
	putManifests(t, platform, "team", files)
	waitForWorkspaceCondition(t, ws, "ManifestRefused", `ConfigMap "a"`, `cannot patch resource "configmaps"`)
	files["a"] = manifestConfigMap("a", "x")
	putManifests(t, platform, "team", files)
	k.Run("patch", "workspacetype", "team", "--type=json", "-p", `[{"op": "add", "path": "/spec/initializerPermissions/0/resources/-", "value": "secrets"}]`)
	platform.WaitForChild(t, "child").Kubectl(t, framework.Admin).Run("get", "secret", "b")
}

func TestManifestsCanBeNamedOnlyByTheirReader(t *testing.T) {
	t.Parallel()
	platform := framework.NewWorkspace(t)
	readPublic := framework.Rule("", "configmaps", "get")
	readPublic.ResourceNames = []string{"public"}
	platform.GrantRules(t, framework.Bob, framework.Rule("tenancy.kcp.io", "workspacetypes", "*"), readPublic)
	create := func(value string) framework.Response {
		return platform.Do(t, framework.Bob, framework.Request{
			Method: http.MethodPost, Path: "/apis/tenancy.kcp.io/v1alpha1/workspacetypes",
			Body: fmt.Sprintf(`{"metadata": {"name": "bobs", "annotations": {%q: %q}}}`, manifestsAnnotation, value),
		})
	}
	create("default/private").WantStatus(t, http.StatusForbidden, "cannot get the ConfigMap default/private")
	for _, malformed := range []string{"", "public", "default/", "default/a/b", "../x"} {
		create(malformed).WantStatus(t, http.StatusUnprocessableEntity, "<namespace>/<name>")
	}
	create("default/public").WantCode(t, http.StatusCreated)

	k := platform.Kubectl(t, framework.Bob)
	framework.WantContains(t, k.Fail("annotate", "workspacetype", "bobs", "--overwrite", manifestsAnnotation+"=default/private"), "cannot get the ConfigMap")
	defineTypeWithManifests(t, platform, "private", typeSpec{})
	k.Run("label", "workspacetype", "private", "edited=true")
}
