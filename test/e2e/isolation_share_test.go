package e2e

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/test/framework"
)

func TestManagedFieldsAreNoRoomPastTheLimit(t *testing.T) {
	t.Parallel()
	tenant := framework.StartServer(t, framework.Flags("--tenant-limits=bytes=100Ki")).NewWorkspace(t)
	framework.NoError(t, limitsCreate(t, tenant, framework.Admin, "small", 1), "create")
	framework.NoError(t, limitsCreate(t, tenant, framework.Admin, "big", 200<<10), "fill the tenant")
	framework.Eventually(t, "the tenant is full", func() error {
		if limitsCreate(t, tenant, framework.Admin, framework.UniqueName(t), 1) == nil {
			return fmt.Errorf("a create passed")
		}
		return nil
	})
	patch := func(body string) framework.Response {
		return tenant.Do(t, framework.Admin, typedRequest(http.MethodPatch, configMapsPath+"/small?fieldManager=new", "application/merge-patch+json", body))
	}
	patch(`{"data": {"filler": "y"}}`).WantCode(t, http.StatusOK)
	patch(`{"metadata": {"managedFields": [{"manager": "m", "operation": "Update", "apiVersion": "v1", "fieldsType": "FieldsV1",
		"fieldsV1": {"f:data": {"f:`+strings.Repeat("x", 20_000)+`": {}}}}]}}`).WantStatus(t, http.StatusForbidden, "bytes=100Ki")
}

func TestFinalizersAreNoWayRoundTheWriteRate(t *testing.T) {
	t.Parallel()
	tenant := framework.StartServer(t, framework.Flags("--tenant-limits=write-rate=1Ki")).NewWorkspace(t)
	configMaps := configMapsIn(tenant, framework.Admin)
	for name, finalizers := range map[string]int{"few": 3, "many": 50} {
		held := &corev1.ConfigMap{ObjectMeta: metav1.ObjectMeta{Name: name}}
		for i := range finalizers {
			held.Finalizers = append(held.Finalizers, fmt.Sprint("example.com/f", i))
		}
		_, err := configMaps.Create(t.Context(), held, metav1.CreateOptions{})
		framework.NoError(t, err, "create %s", name)
		framework.NoError(t, configMaps.Delete(t.Context(), name, metav1.DeleteOptions{}), "delete %s", name)
	}
	framework.NoError(t, limitsCreate(t, tenant, framework.Admin, "big", 900<<10), "spend the write rate")
	patch := func(name, operations string) framework.Response {
		return tenant.Do(t, framework.Admin, typedRequest(http.MethodPatch, configMapsPath+"/"+name, "application/json-patch+json", "["+operations+"]"))
	}
	framework.Eventually(t, "the rate is spent", func() error {
		if resp := patch("big", ""); resp.Code != http.StatusTooManyRequests {
			return fmt.Errorf("got %d", resp.Code)
		}
		return nil
	})
	const dropOne = `{"op": "remove", "path": "/metadata/finalizers/0"}`
	for name, operations := range map[string]string{
		"many": dropOne,
		"few":  dropOne + `, {"op": "add", "path": "/data", "value": {"a": "` + strings.Repeat("x", 20_000) + `"}}`,
	} {
		if resp := patch(name, operations); resp.Code != http.StatusTooManyRequests {
			t.Errorf("the patch of %s got %d", name, resp.Code)
		}
	}
	patch("few", dropOne).WantCode(t, http.StatusOK)
	patch("many", `{"op": "remove", "path": "/metadata/finalizers"}`).WantCode(t, http.StatusOK)
}

func TestServiceAccountsMultiplyNoLimit(t *testing.T) {
	t.Parallel()
	server := framework.StartServer(t, framework.Flags("--tenant-limits=watches=1"))
	tenant := server.NewWorkspace(t)
	robot := accountCreate(t, tenant, "cluster-admin")
	w, err := configMapsIn(tenant, framework.Admin).Watch(t.Context(), metav1.ListOptions{})
	framework.NoError(t, err, "watch")
	defer w.Stop()
	for _, path := range []string{
		"/services/initializingworkspaces/" + tenant.ID + ":any/clusters/*/apis/core.kcp.io/v1alpha1/logicalclusters?",
		"/clusters/root" + workspacesPath + "?fieldSelector=metadata.name%3D~&",
	} {
		resp := server.Do(t, robot, framework.Request{Path: path + "watch=true&timeoutSeconds=1"})
		if resp.Code != http.StatusTooManyRequests || !strings.Contains(resp.Body, tenant.Path) {
			t.Errorf("a watch at %s got %d %s", path, resp.Code, resp.Body)
		}
	}
}

func TestSlowManifestsHoldUpNoOtherTenant(t *testing.T) {
	t.Parallel()
	slow, other := framework.NewWorkspace(t), framework.NewWorkspace(t)
	var calls, givenUp atomic.Int32
	hook := webhookServeRaw(t, func(_ *webhookServer, _ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		calls.Add(1)
		select {
		case <-r.Context().Done():
			givenUp.Add(1)
		case <-t.Context().Done():
		}
	})
	rule := `{apiGroups: [""], apiVersions: [v1], resources: [configmaps], operations: [CREATE]}`
	putManifests(t, slow, "slow", map[string]string{
		"a": hook.configuration("Validating", "slow", rule, "timeoutSeconds: 30, failurePolicy: Ignore"),
		"b": manifestConfigMap("held", "x"),
	})
	slowType := defineTypeWithManifests(t, slow, "slow", typeSpec{})
	for i := range 20 {
		_, err := slow.CreateChild(t, fmt.Sprint("c", i), slowType)
		framework.NoError(t, err, "create a workspace")
	}
	framework.Eventually(t, "the tenant has all the workers that it can get", func() error {
		if n := calls.Load(); n < 16 {
			return fmt.Errorf("%d calls", n)
		}
		return nil
	})
	putManifests(t, other, "quick", map[string]string{"a": manifestConfigMap("a", "x")})
	other.NewChild(t, "child", defineTypeWithManifests(t, other, "quick", typeSpec{}))
	framework.WantEqual(t, "the calls that had to time out first", givenUp.Load(), 0)
}
