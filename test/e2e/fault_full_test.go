package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"arbor.dev/arbor/test/framework"
)

var faultBulk = strings.Repeat("x", 256<<10)

func faultCreate(t *testing.T, ws *framework.Workspace, name, mark string) error {
	_, err := configMapsIn(ws, framework.Admin).Create(t.Context(), markedConfigMap(name, mark), metav1.CreateOptions{})
	return err
}

func faultPatch(t *testing.T, ws *framework.Workspace, name, patch string) error {
	_, err := configMapsIn(ws, framework.Admin).Patch(t.Context(), name, types.MergePatchType, []byte(patch), metav1.PatchOptions{})
	return err
}

func faultMark(mark string) string { return fmt.Sprintf(`{"data":{"mark":%q}}`, mark) }

func TestFaultFullExternalEtcd(t *testing.T) {
	t.Parallel()
	etcd := framework.StartEtcd(t, "--quota-backend-bytes=3000000")
	ws := framework.StartServer(t, framework.Flags("--etcd-servers="+etcd.URL)).NewWorkspace(t)
	var refusal error
	for i := 0; refusal == nil && i < 400; i++ {
		refusal = faultCreate(t, ws, fmt.Sprint("bulk-", i), faultBulk)
	}
	framework.WantStatus(t, refusal, http.StatusInsufficientStorage, "etcd has reached its quota")
}

func TestFaultFullStore(t *testing.T) {
	t.Parallel()
	server := framework.StartServer(t, framework.Flags("--embedded-etcd-quota-backend-bytes=8000000"))
	ctx, ws, hoard := t.Context(), server.NewWorkspace(t), server.NewWorkspace(t)
	hoard.NewChild(t, "child")
	putConfigMap(t, ws, "small", "1")
	putConfigMap(t, ws, "held", "1")
	framework.NoError(t, faultPatch(t, ws, "held", `{"metadata":{"finalizers":["example.com/hold"]}}`), "add a finalizer")
	namespaces := ws.Kube(framework.Admin).CoreV1().Namespaces()
	_, err := namespaces.Create(ctx, &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: "spare"}}, metav1.CreateOptions{})
	framework.NoError(t, err, "create a namespace")

	for i := 0; err == nil && i < 400; i++ {
		err = faultCreate(t, hoard, fmt.Sprint("bulk-", i), faultBulk)
	}
	framework.WantStatus(t, err, http.StatusInsufficientStorage, "storage is full", "--embedded-etcd-quota-backend-bytes", "deleted")

	// Just at the limit, compaction can make room for a moment. Far past it, it cannot.
	server.Restart(t, "--embedded-etcd-quota-backend-bytes=3000000")
	framework.WantStatus(t, faultCreate(t, ws, "new", "1"), http.StatusInsufficientStorage, `configmaps "new"`)
	_, err = ws.CreateChild(t, "new")
	framework.WantStatus(t, err, http.StatusInsufficientStorage, "storage is full")
	framework.WantStatus(t, faultPatch(t, ws, "small", faultMark(faultBulk)), http.StatusInsufficientStorage, "enlarged")
	framework.NoError(t, faultPatch(t, ws, "small", faultMark("2")), "update without growth")
	metrics := server.Do(t, framework.ShardAdmin, framework.Request{Path: "/metrics"}).Body
	framework.WantContains(t, metrics, "arbor_storage_full 1")
	backupTake(t, server)

	framework.NoError(t, configMapsIn(ws, framework.Admin).Delete(ctx, "held", metav1.DeleteOptions{}), "delete with a finalizer")
	framework.NoError(t, faultPatch(t, ws, "held", `{"metadata":{"finalizers":null}}`), "remove the finalizer")
	framework.NoError(t, namespaces.Delete(ctx, "spare", metav1.DeleteOptions{}), "delete a namespace")
	framework.EventuallyGone(t, namespaces.Get, "spare")
	hoard.Delete(t)

	framework.Eventually(t, "creates work again", func() error { return faultCreate(t, ws, "new", "1") })
	ws.NewChild(t, "new")
	framework.WantEqual(t, "ConfigMaps", marksIn(t, ws), map[string]string{"small": "2", "new": "1"})
}

func TestFaultUpkeepShrinksTheStore(t *testing.T) {
	t.Parallel()
	const megabyte = 1 << 20
	server := framework.StartServer(t, framework.Flags("--etcd-compaction-interval=100ms", "--embedded-etcd-quota-backend-bytes=40000000"))
	awaitFile := func(condition string, holds func(size float64) bool) {
		framework.Eventually(t, condition, func() error {
			size, err := metricValue(t, server, "arbor_storage_file_bytes")
			if err == nil && !holds(size) {
				err = fmt.Errorf("it has %.0f bytes", size)
			}
			return err
		})
	}
	ws := server.NewWorkspace(t)
	// Far below the limit, only the interval leads to a compaction.
	for i := range 16 * megabyte / len(faultBulk) {
		putConfigMap(t, ws, fmt.Sprint("bulk-", i), faultBulk)
	}
	awaitFile("the database has grown", func(size float64) bool { return size > 16*megabyte })
	framework.NoError(t, configMapsIn(ws, framework.Admin).DeleteCollection(t.Context(), metav1.DeleteOptions{}, markedOnly), "delete them")
	awaitFile("the database has shrunk", func(size float64) bool { return size < 10*megabyte })
}
