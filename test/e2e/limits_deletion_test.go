package e2e

import (
	"net/http"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/test/framework"
)

func TestLimitsOnWriteRateCountRepeatedDeletes(t *testing.T) {
	t.Parallel()
	ctx, ws := t.Context(), framework.StartServer(t, framework.Flags("--tenant-limits=write-rate=10Ki")).NewWorkspace(t)
	configMaps := configMapsIn(ws, framework.Admin)
	for name, mark := range map[string]string{"big": faultBulk, "later": "1"} {
		putConfigMap(t, ws, name, mark)
		framework.NoError(t, faultPatch(t, ws, name, `{"metadata":{"finalizers":["example.com/hold"]}}`), "add a finalizer")
	}
	// client-go would wait out a 429.
	remove := func(path, options string) int {
		return ws.Do(t, framework.Admin, framework.Request{Method: http.MethodDelete, Path: "/api/v1/namespaces/default/configmaps" + path + options}).Code
	}
	policies := []string{"propagationPolicy=Orphan", "propagationPolicy=Foreground", "orphanDependents=true"}
	for i := 0; remove("/big?", policies[i%2]) != http.StatusTooManyRequests; i++ {
		if i > 20 {
			t.Fatal("twenty deletes rewrote 256 KiB each")
		}
	}
	framework.WantEqual(t, "a delete that adds no finalizer", remove("/big?", "propagationPolicy=Background"), http.StatusOK)
	for _, policy := range policies {
		framework.WantEqual(t, "a delete with "+policy, remove("/big?", policy), http.StatusTooManyRequests)
		framework.WantEqual(t, "that of a collection", remove("?fieldSelector=metadata.name%3Dbig&", policy), http.StatusTooManyRequests)
	}

	framework.NoError(t, configMaps.Delete(ctx, "later", metav1.DeleteOptions{PropagationPolicy: new(metav1.DeletePropagationForeground)}), "begin a deletion")
	for _, name := range []string{"big", "later"} {
		framework.NoError(t, faultPatch(t, ws, name, `{"metadata":{"finalizers":null}}`), "remove the finalizers")
		framework.EventuallyGone(t, configMaps.Get, name)
	}
}
