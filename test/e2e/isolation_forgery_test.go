package e2e

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"testing"

	tenancyv1alpha1 "github.com/kcp-dev/sdk/apis/tenancy/v1alpha1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"arbor.dev/arbor/test/framework"
)

func TestForgedClusterAnnotation(t *testing.T) {
	t.Parallel()
	victim, own := framework.NewWorkspace(t), newWorkspaceOf(t, framework.Alice)
	putConfigMap(t, victim, "settings", "victim")
	putConfigMap(t, own, "settings", "own")
	configMaps := configMapsIn(own, framework.Alice)
	forged := func(name string) *corev1.ConfigMap {
		object := markedConfigMap(name, "forged")
		object.Annotations = map[string]string{clusterAnnotation: victim.ID}
		return object
	}
	patch := []byte(`{"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "settings", "annotations": {"kcp.io/cluster": "` + victim.ID + `"}}}`)

	for name, write := range map[string]func() (*corev1.ConfigMap, error){
		"create": func() (*corev1.ConfigMap, error) {
			return configMaps.Create(t.Context(), forged("planted"), metav1.CreateOptions{})
		},
		"dry run": func() (*corev1.ConfigMap, error) {
			return configMaps.Create(t.Context(), forged("dry"), metav1.CreateOptions{DryRun: []string{metav1.DryRunAll}})
		},
		"update": func() (*corev1.ConfigMap, error) {
			return configMaps.Update(t.Context(), forged("settings"), metav1.UpdateOptions{})
		},
		"patch": func() (*corev1.ConfigMap, error) {
			return configMaps.Patch(t.Context(), "settings", types.MergePatchType, patch, metav1.PatchOptions{})
		},
		"apply": func() (*corev1.ConfigMap, error) {
			return configMaps.Patch(t.Context(), "settings", types.ApplyPatchType, patch, metav1.PatchOptions{FieldManager: "test", Force: new(true)})
		},
	} {
		written, err := write()
		framework.NoError(t, err, "%s", name)
		framework.WantEqual(t, "cluster after "+name, written.Annotations[clusterAnnotation], own.ID)
	}
	for _, item := range listAllPages(t, configMaps, markedOnly) {
		framework.WantEqual(t, "cluster of "+item.Name, item.Annotations[clusterAnnotation], own.ID)
	}
	framework.WantEqual(t, "the victim's ConfigMaps", marksIn(t, victim), map[string]string{"settings": "victim"})
}

func TestForgedPathAnnotation(t *testing.T) {
	t.Parallel()
	victim, own := framework.NewWorkspace(t), newWorkspaceOf(t, framework.Alice)
	putConfigMap(t, victim, "settings", "victim")

	for _, path := range []string{victim.Path, victim.Path + ":squat"} {
		patch := []byte(`{"metadata": {"annotations": {"kcp.io/path": "` + path + `"}}}`)
		_, err := own.KCP(framework.Alice).CoreV1alpha1().LogicalClusters().Patch(t.Context(), "cluster", types.MergePatchType, patch, metav1.PatchOptions{})
		wantRefusal(t, err, pathAnnotation)
	}

	_, err := own.CreateChild(t, "squat", framework.By(framework.Alice), framework.With(func(w *tenancyv1alpha1.Workspace) {
		w.Annotations = map[string]string{pathAnnotation: victim.Path + ":squat"}
	}))
	wantRefusal(t, err, pathAnnotation)

	// An object copied from another workspace lands where it is sent.
	child := own.NewChild(t, "squat", framework.By(framework.Alice), framework.With(func(w *tenancyv1alpha1.Workspace) {
		w.Annotations = map[string]string{clusterAnnotation: victim.ID}
	}))
	cluster := logicalClusterOf(t, child)
	framework.WantEqual(t, "path", cluster.Annotations[pathAnnotation], own.Path+":squat")
	framework.WantEqual(t, "parent", cluster.Spec.Owner.Cluster, own.ID)

	wantGet(t, own.Server.At(victim.Path+":squat"), framework.Alice, configMapsPath, http.StatusForbidden)
	wantGet(t, victim, framework.Alice, configMapsPath, http.StatusForbidden)
	framework.WantEqual(t, "the victim's ConfigMaps", marksIn(t, victim), map[string]string{"settings": "victim"})
}

func TestContinueTokenFromElsewhere(t *testing.T) {
	t.Parallel()
	own := newWorkspaceOf(t, framework.Alice)
	// Only a neighbour shares the store.
	victim := framework.NewWorkspace(t, framework.OnShard(own.Shard))
	for _, name := range lookalikeNames {
		putConfigMap(t, victim, name, "victim")
		putConfigMap(t, own, name, "own")
	}
	page, err := victim.Kube(framework.Admin).CoreV1().ConfigMaps(metav1.NamespaceAll).List(t.Context(), metav1.ListOptions{Limit: 1})
	framework.NoError(t, err, "list the victim's first page")
	if page.Continue == "" {
		t.Fatal("the first page has no continue token")
	}
	tokens := []string{page.Continue}
	for _, start := range []string{"../" + victim.ID + "/", "/../" + victim.ID + "/", "../../" + victim.ID + "/default/", "..", "/", victim.ID + "/default/a"} {
		token := fmt.Sprintf(`{"v": "meta.k8s.io/v1", "rv": -1, "start": %q}`, start)
		tokens = append(tokens, base64.RawURLEncoding.EncodeToString([]byte(token)))
	}

	// A token is a position, so one from elsewhere may be refused or may be read as a position here.
	for _, token := range tokens {
		for _, namespace := range []string{metav1.NamespaceAll, metav1.NamespaceDefault} {
			list, err := own.Kube(framework.Alice).CoreV1().ConfigMaps(namespace).List(t.Context(), metav1.ListOptions{Limit: 100, Continue: token})
			if err != nil {
				framework.WantStatus(t, err, http.StatusBadRequest, "continue")
				continue
			}
			for _, item := range list.Items {
				if item.Data["mark"] == "victim" || item.Annotations[clusterAnnotation] != own.ID {
					t.Errorf("token %s shows a stranger's object: %+v", token, item)
				}
			}
		}
	}
}
