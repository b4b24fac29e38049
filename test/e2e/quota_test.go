package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/test/framework"
)

var quotaWide = map[string]string{"experimental.quota.kcp.io/cluster-scoped": "true"}

// quotaOf takes limits as name=quantity.
func quotaOf(annotations map[string]string, limits ...string) *corev1.ResourceQuota {
	q := &corev1.ResourceQuota{ObjectMeta: metav1.ObjectMeta{Name: "limits", Annotations: annotations}, Spec: corev1.ResourceQuotaSpec{Hard: corev1.ResourceList{}}}
	for _, limit := range limits {
		name, quantity, _ := strings.Cut(limit, "=")
		q.Spec.Hard[corev1.ResourceName(name)] = resource.MustParse(quantity)
	}
	return q
}

func quotaPut(t *testing.T, ws *framework.Workspace, q *corev1.ResourceQuota) {
	t.Helper()
	_, err := ws.Kube(framework.Admin).CoreV1().ResourceQuotas("default").Create(t.Context(), q, metav1.CreateOptions{})
	framework.NoError(t, err, "create a quota in %s", ws.Path)
}

func quotaAwaitUsed(t *testing.T, ws *framework.Workspace, name corev1.ResourceName, want int64) {
	t.Helper()
	framework.Eventually(t, fmt.Sprintf("the quota reports %d %s", want, name), func() error {
		q, err := ws.Kube(framework.Admin).CoreV1().ResourceQuotas("default").Get(t.Context(), "limits", metav1.GetOptions{})
		if err != nil {
			return err
		}
		if used, reported := q.Status.Used[name]; !reported || used.Value() != want || !q.Status.Hard[name].Equal(q.Spec.Hard[name]) {
			return fmt.Errorf("its status is %v", q.Status)
		}
		return nil
	})
}

func quotaSecrets(t *testing.T, ws *framework.Workspace, namespace string) garbageKind {
	return garbageKindIn(t, ws, namespace, "v1", "Secret", "secrets")
}

func quotaWantFull(t *testing.T, kind garbageKind, fragments ...string) {
	t.Helper()
	for _, dryRun := range [][]string{{metav1.DryRunAll}, nil} {
		_, err := kind.try("one-too-many", metav1.CreateOptions{DryRun: dryRun})
		framework.WantStatus(t, err, http.StatusForbidden, append(fragments, "exceeded quota: limits")...)
	}
}

// quotaRace has many clients each create one object, and returns how many could.
func quotaRace(t *testing.T, clients int, places ...garbageKind) int {
	t.Helper()
	var created atomic.Int32
	var racing sync.WaitGroup
	for i := range clients {
		racing.Go(func() {
			if _, err := places[i%len(places)].try(framework.UniqueName(t), metav1.CreateOptions{}); err == nil {
				created.Add(1)
			} else if !apierrors.IsForbidden(err) {
				t.Errorf("create under a quota: %v", err)
			}
		})
	}
	racing.Wait()
	return int(created.Load())
}

func TestQuotaCountsObjects(t *testing.T) {
	t.Parallel()
	ws, twin := framework.NewWorkspace(t), framework.NewWorkspace(t)
	secrets, gizmos := quotaSecrets(t, ws, "default"), garbageGizmos(t, ws)
	secrets.put("before")
	quotaPut(t, ws, quotaOf(nil, "secrets=2", "count/gizmos.example.com=1", "resourcequotas=1", "requests.cpu=500m", "limits.memory=1Gi", "pods=0"))

	// Neither a dry run nor a create that fails takes a place.
	_, err := secrets.try("rehearsed", metav1.CreateOptions{DryRun: []string{metav1.DryRunAll}})
	framework.NoError(t, err, "rehearse a create")
	_, err = secrets.try("before", metav1.CreateOptions{})
	framework.WantStatus(t, err, http.StatusConflict)
	secrets.put("second")
	gizmos.put("only")

	quotaWantFull(t, secrets, "requested: secrets=1, used: secrets=2, limited: secrets=2")
	quotaWantFull(t, gizmos, "count/gizmos.example.com=1")
	quotaWantFull(t, garbageKindIn(t, ws, "default", "v1", "ResourceQuota", "resourcequotas"))
	kubectl := ws.Kubectl(t, framework.Admin)
	framework.WantContains(t, kubectl.WithStdin("{apiVersion: v1, kind: Secret, metadata: {name: applied}}").Fail("apply", "--server-side", "-f-"), "exceeded quota")
	secrets.setMetadata("second", "labels", map[string]string{"updates": "pass"})

	garbageNamespaces(t, ws).put("other")
	for _, unlimited := range []garbageKind{quotaSecrets(t, ws, "other"), quotaSecrets(t, twin, "default")} {
		framework.WantEqual(t, "creates outside the quota's namespace", quotaRace(t, 3, unlimited), 3)
	}

	quotaAwaitUsed(t, ws, "secrets", 2)
	quotaAwaitUsed(t, ws, "count/gizmos.example.com", 1)
	framework.WantContains(t, kubectl.Run("get", "quota"),
		"count/gizmos.example.com: 1/1, pods: 0/0, requests.cpu: 0/500m, resourcequotas: 1/1, secrets: 2/2", "limits.memory: 0/1Gi")

	secrets.remove("before", metav1.DeletePropagationBackground)
	secrets.put("third")
	gizmos.remove("only", metav1.DeletePropagationBackground)
	quotaAwaitUsed(t, ws, "count/gizmos.example.com", 0)

	kubectl.Run("patch", "quota", "limits", "--patch", `{"spec": {"hard": {"secrets": "3"}}}`)
	secrets.put("fourth")
	quotaWantFull(t, secrets)
	kubectl.Run("delete", "quota", "limits")
	secrets.put("fifth")
}

func TestQuotaWithScopesCountsNoObjects(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	q := quotaOf(nil, "pods=1", "count/secrets=0")
	q.Spec.Scopes = []corev1.ResourceQuotaScope{corev1.ResourceQuotaScopeBestEffort}
	quotaPut(t, ws, q)
	quotaSecrets(t, ws, "default").put("free")
	quotaAwaitUsed(t, ws, "count/secrets", 0)
}

func TestQuotaOnAWholeWorkspace(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	kubectl := ws.Kubectl(t, framework.Admin)
	ws.Grant(t, framework.Bob)
	kubectl.Run("create", "rolebinding", "bob", "--clusterrole=cluster-admin", "--user=bob")
	_, err := ws.Kube(framework.Bob).CoreV1().ResourceQuotas("default").Create(t.Context(), quotaOf(quotaWide, "secrets=0"), metav1.CreateOptions{})
	framework.WantStatus(t, err, http.StatusForbidden, "in all namespaces")

	quotaPut(t, ws, quotaOf(quotaWide, "count/workspaces.tenancy.kcp.io=2", "count/namespaces=2", "secrets=3"))
	workspaces := garbageKindIn(t, ws, "", "tenancy.kcp.io/v1alpha1", "Workspace", "workspaces")
	first := ws.NewChild(t, "first")
	framework.WantEqual(t, "workspaces created", quotaRace(t, 6, workspaces), 1)
	quotaWantFull(t, workspaces, "count/workspaces.tenancy.kcp.io=2")
	quotaAwaitUsed(t, ws, "count/workspaces.tenancy.kcp.io", 2)
	first.Delete(t)
	workspaces.put("successor")

	garbageNamespaces(t, ws).put("other")
	quotaWantFull(t, garbageNamespaces(t, ws))
	framework.WantEqual(t, "Secrets created", quotaRace(t, 10, quotaSecrets(t, ws, "default"), quotaSecrets(t, ws, "other")), 3)
	quotaAwaitUsed(t, ws, "secrets", 3)
}

// quotaReplicas starts two servers on one etcd, with one CA.
func quotaReplicas(t *testing.T) (*framework.Etcd, *framework.PrivateServer, *framework.PrivateServer) {
	t.Helper()
	etcd := framework.StartEtcd(t)
	flags := framework.Flags("--etcd-servers="+etcd.URL, "--shard-external-url=https://127.0.0.1:1")
	one, other := framework.StartServer(t, flags), framework.NewServer(t, flags)
	from, to := one.Process().RootDirectory, other.Process().RootDirectory
	files, err := filepath.Glob(filepath.Join(from, "ca.*"))
	framework.NoError(t, err, "find the CA")
	framework.NoError(t, os.MkdirAll(to, 0o700), "make a root directory")
	for _, file := range files {
		framework.NoError(t, os.Link(file, filepath.Join(to, filepath.Base(file))), "share %s", file)
	}
	other.Start(t)
	return etcd, one, other
}

func TestQuotaIsExactOnTwoReplicas(t *testing.T) {
	t.Parallel()
	etcd, one, other := quotaReplicas(t)
	ws := one.NewWorkspace(t)
	quotaPut(t, ws, quotaOf(nil, "count/secrets=40"))
	there := other.At(ws.Path)
	framework.Eventually(t, "the other replica has the quota", func() error {
		_, err := there.Kube(framework.Admin).CoreV1().ResourceQuotas("default").Get(t.Context(), "limits", metav1.GetOptions{})
		return err
	})
	places := []garbageKind{quotaSecrets(t, ws, "default"), quotaSecrets(t, there, "default")}

	framework.WantEqual(t, "creates that fit", quotaRace(t, 25, places...), 25)
	framework.WantEqual(t, "creates for the last places", quotaRace(t, 60, places...), 15)
	quotaAwaitUsed(t, ws, "count/secrets", 40)
	framework.NoError(t, places[0].DeleteCollection(t.Context(), metav1.DeleteOptions{}, metav1.ListOptions{}), "delete all Secrets")
	framework.WantEqual(t, "creates that fit exactly", quotaRace(t, 40, places...), 40)

	ws.Delete(t)
	framework.Eventually(t, "etcd has nothing of the workspace", func() error {
		for key := range etcd.Contents(t) {
			if strings.Contains(key, ws.ID) {
				return fmt.Errorf("it has %s", key)
			}
		}
		return nil
	})
}
