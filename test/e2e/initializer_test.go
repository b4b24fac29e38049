package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	corev1alpha1 "github.com/kcp-dev/sdk/apis/core/v1alpha1"
	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/watch"
	"k8s.io/client-go/kubernetes"

	"arbor.dev/arbor/test/framework"
)

func TestInitializerSeesOnlyWhatWaitsForIt(t *testing.T) {
	t.Parallel()
	platform, twin := framework.NewWorkspace(t), framework.NewWorkspace(t)
	defineType(t, platform, "mine", typeSpec{Initializer: true})
	defineType(t, platform, "other", typeSpec{Initializer: true})
	defineType(t, twin, "mine", typeSpec{Initializer: true})
	e := initializerOf(t, platform, "mine", framework.Dave)
	all, err := e.clusters("*").Watch(t.Context(), metav1.ListOptions{})
	framework.NoError(t, err, "watch")
	defer all.Stop()

	strangers := []*framework.Workspace{newInitializingChild(t, platform, "other", "other"), newInitializingChild(t, twin, "twin", "mine"), platform}
	first := newInitializingChild(t, platform, "first", "mine", allowCreating(t, platform, framework.Alice))
	second := newInitializingChild(t, platform, "second", "mine")
	wantLifecycleEvent(t, all, watch.Added, first)
	wantLifecycleEvent(t, all, watch.Added, second)
	framework.WantEqual(t, "the waiting clusters", e.waiting(t), slices.Sorted(slices.Values([]string{first.ID, second.ID})))
	framework.WantEqual(t, "kubectl's list", len(strings.Fields(framework.NewKubectl(t, e.config("*")).Run("get", "logicalclusters", "-o", "name"))), 2)
	framework.WantEqual(t, "discovery", framework.NewKubectl(t, e.config("*")).Run("api-resources", "-o", "name"), "logicalclusters.core.kcp.io")
	waitForWorkspaceCondition(t, first, "InitializerExists", e.name)
	first.Do(t, framework.Alice, framework.Request{Path: configMapsPath}).WantStatus(t, http.StatusForbidden, "Initializing")

	for _, path := range []string{configMapsPath, logicalClusterPath, "/apis"} {
		want := e.get(t, "nosuchcluster000", path).WantCode(t, http.StatusForbidden).Body
		for _, target := range []string{strangers[0].ID, strangers[1].ID, strangers[2].ID, "root", "system:admin"} {
			framework.WantEqual(t, "the refusal of "+target, e.get(t, target, path).Body, want)
		}
	}
	e.get(t, "*", "/api/v1/configmaps").WantStatus(t, http.StatusForbidden, "only logicalclusters")
	for _, target := range []string{"*", first.ID} {
		e.as(framework.Alice).get(t, target, "/apis").WantStatus(t, http.StatusForbidden, `verb "initialize"`)
		for _, user := range []framework.User{framework.Dave, framework.Admin} {
			impersonating := framework.Request{Path: "/apis", Header: http.Header{"Impersonate-User": {"dave"}}}
			framework.Do(t, e.as(user).config(target), impersonating).WantCode(t, http.StatusForbidden)
		}
	}
	elsewhere := e
	elsewhere.url = strings.TrimSuffix(e.url, "mine") + "other"
	elsewhere.get(t, "*", "/apis").WantCode(t, http.StatusForbidden)

	own, err := e.clusters(first.ID).Watch(t.Context(), metav1.ListOptions{})
	framework.NoError(t, err, "watch the one cluster")
	wantLifecycleEvent(t, own, watch.Added, first)
	content, err := kubernetes.NewForConfigOrDie(e.config(first.ID)).CoreV1().ConfigMaps("default").Watch(t.Context(), markedOnly)
	framework.NoError(t, err, "watch the content")

	e.finish(t, first.ID)
	putConfigMap(t, platform.WaitForChild(t, "first"), "private", "x")
	wantLifecycleEvent(t, all, watch.Deleted, first)
	wantLifecycleEvent(t, own, watch.Deleted, first)
	wantWatchToEndInSilence(t, own)
	wantWatchToEndInSilence(t, content)
	e.get(t, first.ID, configMapsPath).WantStatus(t, http.StatusForbidden, "not waiting")

	second.Delete(t)
	wantLifecycleEvent(t, all, watch.Deleted, second)
}

func TestInitializerRefusesTheShardAdminsImpersonation(t *testing.T) {
	t.Parallel()
	req := framework.Request{
		Path:   "/services/initializingworkspaces/root:universal/clusters/*/apis",
		Header: http.Header{"Impersonate-User": {"dave"}, "Impersonate-Group": {"system:kcp:admin"}},
	}
	framework.Shared(t).Do(t, framework.ShardAdmin, req).WantStatus(t, http.StatusForbidden, "impersonation")
}

func TestInitializerCanOnlyRemoveItsOwnName(t *testing.T) {
	t.Parallel()
	platform := framework.NewWorkspace(t)
	defineType(t, platform, "base", typeSpec{Initializer: true, Terminator: true})
	spec := extending(typeIn(platform, "base"))
	spec.Initializer = true
	defineType(t, platform, "mine", spec)
	// An administrator, acting in an administrator's workspace, is held to the same rule.
	e, other := initializerOf(t, platform, "mine", framework.Admin), platform.ID+":base"

	// Each sender makes part, a JSON merge patch, come true in its own way.
	type sender func(ws *framework.Workspace, part map[string]map[string]any, subresources ...string) error
	patch := func(kind types.PatchType, body func(map[string]map[string]any) any) sender {
		return func(ws *framework.Workspace, part map[string]map[string]any, subresources ...string) error {
			data, err := json.Marshal(body(part))
			framework.NoError(t, err, "encode")
			options := metav1.PatchOptions{FieldManager: "test"}
			if kind == types.ApplyPatchType {
				options.Force = new(true)
			}
			_, err = e.clusters(ws.ID).Patch(t.Context(), "cluster", kind, data, options, subresources...)
			return err
		}
	}
	plain := func(part map[string]map[string]any) any { return part }
	senders := map[string]sender{
		"merge":     patch(types.MergePatchType, plain),
		"strategic": patch(types.StrategicMergePatchType, plain),
		"json": patch(types.JSONPatchType, func(part map[string]map[string]any) any {
			var operations []map[string]any
			for top, fields := range part {
				for name, value := range fields {
					operations = append(operations, map[string]any{"op": "add", "path": "/" + top + "/" + name, "value": value})
				}
			}
			return operations
		}),
		"apply": patch(types.ApplyPatchType, func(part map[string]map[string]any) any {
			metadata := map[string]any{"name": "cluster"}
			maps.Copy(metadata, part["metadata"])
			object := map[string]any{"apiVersion": "core.kcp.io/v1alpha1", "kind": "LogicalCluster"}
			for top, fields := range part {
				object[top] = fields
			}
			object["metadata"] = metadata
			return object
		}),
		"put": func(ws *framework.Workspace, part map[string]map[string]any, subresources ...string) (err error) {
			lc := logicalClusterOf(t, ws)
			data, err := json.Marshal(part)
			framework.NoError(t, errors.Join(err, json.Unmarshal(data, lc)), "edit")
			if len(subresources) == 0 {
				_, err = e.clusters(ws.ID).Update(t.Context(), lc, metav1.UpdateOptions{})
			} else {
				_, err = e.clusters(ws.ID).UpdateStatus(t.Context(), lc, metav1.UpdateOptions{})
			}
			return err
		},
	}
	done := map[string]any{"initializers": []string{other}}
	for name, send := range senders {
		ws := newInitializingChild(t, platform, name, "mine")
		before := logicalClusterOf(t, ws)
		for _, part := range []map[string]map[string]any{
			{"status": {"initializers": []string{}}},
			{"status": {"initializers": []string{e.name}}},
			{"status": {"initializers": []string{other, "root:new"}}},
			{"status": {"initializers": []string{other}, "phase": "Ready"}},
			{"status": {"initializers": []string{other}, "terminators": []string{}}},
			{"status": {"URL": "https://example.com"}},
			{"status": done, "metadata": {"labels": map[string]string{"a": "b"}}},
			{"status": done, "spec": {"createdBy": map[string]string{"username": "dave"}}},
		} {
			t.Logf("%s: %v", name, part)
			framework.WantStatus(t, send(ws, part, "status"), http.StatusForbidden, "can only remove its own name")
		}
		framework.WantStatus(t, send(ws, map[string]map[string]any{"status": done}), http.StatusForbidden, "status subresource")
		framework.WantStatus(t, e.clusters(ws.ID).Delete(t.Context(), "cluster", metav1.DeleteOptions{}), http.StatusForbidden)
		framework.WantEqual(t, "the version after the refusals", logicalClusterOf(t, ws).ResourceVersion, before.ResourceVersion)

		framework.NoError(t, send(ws, map[string]map[string]any{"status": done}, "status"), "remove the name by %s", name)
		framework.WantEqual(t, "what is left", logicalClusterOf(t, ws).Status.Initializers, []corev1alpha1.LogicalClusterInitializer{corev1alpha1.LogicalClusterInitializer(other)})
	}

	ws := newInitializingChild(t, platform, "stale", "mine")
	initializerOf(t, platform, "base", framework.Admin).finish(t, ws.ID)
	framework.WantStatus(t, senders["merge"](ws, map[string]map[string]any{"status": done}, "status"), http.StatusConflict, "finished meanwhile")
}

func TestInitializersOfALineageConverge(t *testing.T) {
	t.Parallel()
	platform := framework.NewWorkspace(t)
	var endpoints []lifecycleEndpoint
	spec := typeSpec{}
	for i := range 5 {
		name := fmt.Sprint("level", i)
		spec.Initializer = true
		defineType(t, platform, name, spec)
		endpoints, spec = append(endpoints, initializerOf(t, platform, name, framework.Dave)), extending(typeIn(platform, name))
	}
	defineType(t, platform, "leaf", spec)
	ws := newInitializingChild(t, platform, "child", "leaf")
	framework.WantEqual(t, "inherited initializers", len(logicalClusterOf(t, ws).Status.Initializers), len(endpoints))

	errs := make([]error, len(endpoints))
	var controllers sync.WaitGroup
	for i, e := range endpoints {
		controllers.Go(func() { errs[i] = e.tryFinish(t, ws.ID) })
	}
	controllers.Wait()
	framework.NoError(t, errors.Join(errs...), "finish at once")
	platform.WaitForChild(t, "child")
}

func TestInitializerActsAsTheCreator(t *testing.T) {
	t.Parallel()
	platform := framework.NewWorkspace(t)
	defineType(t, platform, "mine", typeSpec{Initializer: true})
	e := initializerOf(t, platform, "mine", framework.Dave)
	for creator, by := range map[string]framework.WorkspaceOption{"alice": allowCreating(t, platform, framework.Alice), "kcp-admin": framework.By(framework.Admin)} {
		ws := newInitializingChild(t, platform, creator, "mine", by)
		k := framework.NewKubectl(t, e.config(ws.ID))
		whoami := k.Run("auth", "whoami")
		if framework.WantContains(t, whoami, creator); strings.Contains(whoami, "system:kcp:admin") {
			t.Fatalf("the initializer got its creator's privileged group:\n%s", whoami)
		}
		k.Apply(manifestConfigMap("applied", "x"), "--server-side")
		k.Run("create", "clusterrole", "reader", "--verb=get", "--resource=secrets")
		k.Run("create", "clusterrolebinding", "team", "--clusterrole=admin", "--group=team")

		// The creator's rights in other workspaces do not come along.
		child := `{apiVersion: tenancy.kcp.io/v1alpha1, kind: Workspace, metadata: {name: child}, spec: {type: {name: %s}}}`
		framework.WantContains(t, k.WithStdin(fmt.Sprintf(child, "mine")).Fail("create", "-f", "-"), "cannot use workspace type")
		k.Apply(fmt.Sprintf(child, "universal"))

		k.Run("delete", "clusterrolebinding", "workspace-admin", "--wait=false")
		e.get(t, ws.ID, configMapsPath).WantStatus(t, http.StatusForbidden, creator)
		e.finish(t, ws.ID)
	}
}

func TestInitializerPermissionsAloneHold(t *testing.T) {
	t.Parallel()
	platform := framework.NewWorkspace(t)
	bindView := framework.Rule(rbacv1.GroupName, "clusterroles", "bind")
	bindView.ResourceNames = []string{"view"}
	defineType(t, platform, "mine", typeSpec{Initializer: true, InitializerPermissions: []rbacv1.PolicyRule{
		framework.Rule("", "configmaps", "get", "create"), framework.Rule(rbacv1.GroupName, "*", "create"), bindView,
	}})
	ws := newInitializingChild(t, platform, "child", "mine")
	// Neither the controller's own rights nor the workspace's RBAC add anything.
	ws.Grant(t, framework.Dave, "cluster-admin")
	ws.Kubectl(t, framework.Admin).Apply(`
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: {name: rights}
spec:
  matchConstraints:
    resourceRules: [{apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [configmaps]}]
  validations:
  - expression: authorizer.group('').resource(object.metadata.name).check('get').allowed()
    message: may not get that
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata: {name: rights}
spec: {policyName: rights, validationActions: [Deny]}`)

	for _, user := range []framework.User{framework.Dave, framework.Admin} {
		e := initializerOf(t, platform, "mine", user)
		k, name := framework.NewKubectl(t, e.config(ws.ID)), framework.UniqueName(t)
		k.Run("create", "configmap", "configmaps", "--dry-run=server")
		framework.WantContains(t, k.Fail("create", "configmap", "secrets"), "may not get that")
		e.get(t, ws.ID, "/api/v1/secrets").WantCode(t, http.StatusForbidden)
		k.Run("create", "clusterrole", name, "--verb=get", "--resource=configmaps")
		k.Run("create", "clusterrolebinding", name, "--clusterrole=view", "--group=team")
		framework.WantContains(t, k.Fail("create", "clusterrole", "more", "--verb=get", "--resource=secrets"), "not currently held")
		framework.WantContains(t, k.Fail("create", "clusterrolebinding", "more", "--clusterrole=cluster-admin", "--user=dave"), "not currently held")
	}

	e := initializerOf(t, platform, "mine", framework.Dave)
	platform.Kubectl(t, framework.Admin).Run("delete", "workspacetype", "mine")
	e.get(t, ws.ID, "/api/v1/secrets").WantStatus(t, http.StatusForbidden, "is gone")
	e.finish(t, ws.ID)
}

func TestInitializerExample(t *testing.T) {
	t.Parallel()
	platform := framework.NewWorkspace(t)
	manifest, err := os.ReadFile("../../examples/initializer/type.yaml")
	framework.NoError(t, err, "read the example's type")
	platform.Kubectl(t, framework.Admin).Apply(string(manifest))
	platform.Kubectl(t, framework.Admin).Run("wait", "--for=condition=Ready", "workspacetype/example")
	platform.Grant(t, framework.Dave, "example-initializer")
	byAlice := allowCreating(t, platform, framework.Alice)

	newInitializingChild(t, platform, "early", "example", byAlice)
	framework.StartProcess(t, "initializer", "--kubeconfig", platform.Kubectl(t, framework.Dave).Kubeconfig)
	for _, ws := range []*framework.Workspace{platform.NewChild(t, "late", framework.OfType(platform.Path, "example"), byAlice), platform.WaitForChild(t, "early")} {
		welcome, err := configMapsIn(ws, framework.Alice).Get(t.Context(), "welcome", metav1.GetOptions{})
		framework.NoError(t, err, "get the ConfigMap in %s", ws.Path)
		framework.WantEqual(t, "its data", welcome.Data, map[string]string{"path": ws.Path, "creator": "alice"})
	}
}
