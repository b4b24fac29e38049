package e2e

import (
	"net/http"
	"strings"
	"testing"

	"arbor.dev/arbor/test/framework"
)

const builtinManifest = `
apiVersion: v1
kind: ConfigMap
metadata: {name: settings}
data: {colour: red}
`

func TestBuiltinKindsAreDescribed(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	kubectl := ws.Kubectl(t, framework.Admin)
	listed := strings.Fields(kubectl.Run("api-resources", "--output=name", "--verbs=create,get,list,watch,update,patch,delete"))
	v2 := ws.Do(t, framework.Admin, framework.Request{Path: "/openapi/v2", Header: http.Header{"Accept": {"application/json"}}}).WantCode(t, http.StatusOK)

	for _, kind := range builtinKinds() {
		name, document := kind.resource, "/openapi/v3/api/v1"
		if group, _, named := strings.Cut(kind.apiVersion, "/"); named {
			name, document = name+"."+group, "/openapi/v3/apis/"+kind.apiVersion
		}
		framework.WantContains(t, " "+strings.Join(listed, " ")+" ", " "+name+" ")
		path := `"` + strings.Replace(kind.path(), "/default/", "/{namespace}/", 1) + `/{name}"`
		v3 := ws.Do(t, framework.Admin, framework.Request{Path: document}).WantCode(t, http.StatusOK)
		if !strings.Contains(v2.Body, path) || !strings.Contains(v3.Body, path) {
			t.Errorf("want the path %s in /openapi/v2 and in %s", path, document)
		}
	}
	framework.WantContains(t, kubectl.Run("explain", "secret.stringData"), "FIELD: stringData <map[string]string>", "DESCRIPTION")
	framework.WantContains(t, kubectl.Run("explain", "events", "--api-version=events.k8s.io/v1"), "regarding")
	framework.WantContains(t, kubectl.Run("explain", "rolebinding.roleRef", "--output=plaintext-openapiv2"), "apiGroup")
}

func TestBuiltinKubectlEditsAndCompares(t *testing.T) {
	t.Parallel()
	kubectl := framework.NewWorkspace(t).Kubectl(t, framework.Admin)
	kubectl.Apply(builtinManifest)
	framework.WantContains(t, kubectl.Apply(builtinManifest), "unchanged")
	framework.WantEqual(t, "diff without a change", kubectl.WithStdin(builtinManifest).Run("diff", "--filename=-"), "")

	diff := kubectl.WithStdin(strings.Replace(builtinManifest, "red", "green", 1)).Try("diff", "--filename=-")
	framework.WantEqual(t, "exit code of diff", diff.ExitCode, 1)
	framework.WantContains(t, diff.Stdout, "-  colour: red", "+  colour: green")

	editor := kubectl.WriteFile("editor", "#!/bin/sh\nsed 's/colour: red/colour: blue/' \"$1\" > edited && cat edited > \"$1\"\n")
	kubectl.WithEnv("KUBE_EDITOR="+editor).Run("edit", "cm", "settings")
	kubectl.Run("wait", "--for=jsonpath={.data.colour}=blue", "cm/settings")

	refusal := kubectl.WithStdin(builtinManifest).Fail("apply", "--server-side", "--field-manager=other", "--filename=-")
	framework.WantContains(t, refusal, "conflict", "kubectl-edit")
	framework.WantContains(t, kubectl.WithStdin(builtinManifest+"colour: red\n").Fail("apply", "--filename=-"), `unknown field "colour"`)
}

func TestBuiltinKubectlDescribes(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	kubectl := ws.Kubectl(t, framework.Admin)
	settings := putConfigMap(t, ws, "settings", "first")
	ws.Do(t, framework.Admin, diffEvents.in("default").create("reloaded", diffEventTime+`, type: Normal, action: Reload, reason: Reloaded, note: read anew,
		reportingController: c, reportingInstance: i, regarding: {apiVersion: v1, kind: ConfigMap, namespace: default, name: settings, uid: "`+string(settings.UID)+`"}`,
	).Request).WantCode(t, http.StatusCreated)

	framework.WantContains(t, kubectl.Run("describe", "configmap", "settings"), "first", "Reloaded", "read anew")
	framework.WantContains(t, kubectl.Run("events", "--for=configmap/settings"), "read anew")
	framework.WantContains(t, kubectl.Run("get", "ev"), "LAST SEEN", "configmap/settings")
	framework.WantContains(t, kubectl.Run("describe", "ns", "default"), "Active")
	kubectl.Run("create", "serviceaccount", "robot")
	framework.WantContains(t, kubectl.Run("describe", "sa", "robot"), "robot")
	kubectl.Run("create", "rolebinding", "viewers", "--clusterrole=view", "--user=bob", "--serviceaccount=default:robot")
	framework.WantContains(t, kubectl.Run("get", "rolebindings", "--output=wide"), "ClusterRole/view", "bob", "default/robot")

	kubectl.Run("create", "namespace", "brief")
	kubectl.Run("delete", "namespace", "brief", "--wait=false")
	kubectl.Run("wait", "--for=delete", "namespace/brief")
}

func TestBuiltinKubectlAuth(t *testing.T) {
	t.Parallel()
	ws, other := framework.NewWorkspace(t), framework.NewWorkspace(t)
	ws.GrantRules(t, framework.Bob, framework.Rule("coordination.k8s.io", "leases", "get"))
	other.Grant(t, framework.Bob)
	bob := ws.Kubectl(t, framework.Bob)

	framework.WantContains(t, bob.Run("auth", "whoami"), "bob", "uid-bob", "engineering")
	framework.WantEqual(t, "may he get Leases", bob.Run("auth", "can-i", "get", "leases"), "yes")
	framework.WantContains(t, bob.Try("auth", "can-i", "delete", "leases").Stdout, "no")
	framework.WantContains(t, bob.Run("auth", "can-i", "--list"), "leases.coordination.k8s.io", "[get]")
	framework.WantContains(t, other.Kubectl(t, framework.Bob).Try("auth", "can-i", "get", "leases").Stdout, "no")

	review := diffAccessReviews.create("", `spec: {user: bob, resourceAttributes: {group: coordination.k8s.io, resource: leases, verb: get}}`).Request
	framework.WantContains(t, ws.Do(t, framework.Admin, review).Body, `"allowed":true`)
	framework.WantContains(t, other.Do(t, framework.Admin, review).Body, `"allowed":false`)
}
