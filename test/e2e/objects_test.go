package e2e

import (
	"slices"
	"testing"

	corev1alpha1 "github.com/kcp-dev/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "github.com/kcp-dev/sdk/apis/tenancy/v1alpha1"
	tenancy "github.com/kcp-dev/sdk/client/clientset/versioned/typed/tenancy/v1alpha1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	core "k8s.io/client-go/kubernetes/typed/core/v1"

	"arbor.dev/arbor/test/framework"
)

// This file has the shorthands for the objects that tests of every topic make and read.

const (
	clusterAnnotation = "kcp.io/cluster"
	pathAnnotation    = "kcp.io/path"

	configMapsPath = "/api/v1/namespaces/default/configmaps"
	workspacesPath = "/apis/tenancy.kcp.io/v1alpha1/workspaces"
)

// configMapsIn returns the client for the default namespace.
func configMapsIn(ws *framework.Workspace, user framework.User) core.ConfigMapInterface {
	return ws.Kube(user).CoreV1().ConfigMaps(metav1.NamespaceDefault)
}

func workspacesIn(ws *framework.Workspace, user framework.User) tenancy.WorkspaceInterface {
	return ws.KCP(user).TenancyV1alpha1().Workspaces()
}

// markedOnly selects what markedConfigMap makes, and so leaves out what the server puts into a namespace.
var markedOnly = metav1.ListOptions{LabelSelector: "marked"}

// markedConfigMap holds mark under the key "mark".
func markedConfigMap(name, mark string) *corev1.ConfigMap {
	return &corev1.ConfigMap{
		ObjectMeta: metav1.ObjectMeta{Name: name, Labels: map[string]string{"marked": "true"}},
		Data:       map[string]string{"mark": mark},
	}
}

// putConfigMap creates a markedConfigMap in the default namespace.
func putConfigMap(t *testing.T, ws *framework.Workspace, name, mark string) *corev1.ConfigMap {
	t.Helper()
	created, err := configMapsIn(ws, framework.Admin).Create(t.Context(), markedConfigMap(name, mark), metav1.CreateOptions{})
	framework.NoError(t, err, "create ConfigMap %s in %s", name, ws.Path)
	return created
}

// marksIn returns the mark of each markedConfigMap in the default namespace, by name.
func marksIn(t *testing.T, ws *framework.Workspace) map[string]string {
	t.Helper()
	list, err := configMapsIn(ws, framework.Admin).List(t.Context(), markedOnly)
	framework.NoError(t, err, "list ConfigMaps in %s", ws.Path)
	marks := map[string]string{}
	for _, item := range list.Items {
		marks[item.Name] = item.Data["mark"]
	}
	framework.WantEqual(t, "number of distinct names listed in "+ws.Path, len(marks), len(list.Items))
	return marks
}

// workspaceObject returns the Workspace that stands for ws in its parent.
func workspaceObject(t *testing.T, ws *framework.Workspace) *tenancyv1alpha1.Workspace {
	t.Helper()
	object, err := workspacesIn(ws.Parent, framework.Admin).Get(t.Context(), ws.Name, metav1.GetOptions{})
	framework.NoError(t, err, "get workspace %s", ws.Path)
	return object
}

func logicalClusterOf(t *testing.T, ws *framework.Workspace) *corev1alpha1.LogicalCluster {
	t.Helper()
	object, err := ws.KCP(framework.Admin).CoreV1alpha1().LogicalClusters().Get(t.Context(), "cluster", metav1.GetOptions{})
	framework.NoError(t, err, "get the LogicalCluster of %s", ws.Path)
	return object
}

// sortedNames returns the names of a list's items.
func sortedNames(t *testing.T, list runtime.Object) []string {
	t.Helper()
	var names []string
	framework.NoError(t, meta.EachListItem(list, func(item runtime.Object) error {
		names = append(names, item.(metav1.Object).GetName())
		return nil
	}), "read a list")
	slices.Sort(names)
	return names
}
