package e2e

import (
	"net/http"
	"strings"
	"testing"

	"github.com/kcp-dev/logicalcluster/v3"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/watch"

	"arbor.dev/arbor/test/framework"
)

func TestWorkspaceByPathAndByID(t *testing.T) {
	t.Parallel()
	parent := framework.NewWorkspace(t)
	child := parent.NewChild(t, "child")
	grandchild := child.ByID().NewChild(t, "grandchild")
	created := putConfigMap(t, grandchild, "settings", "deep")
	framework.WantEqual(t, "cluster annotation", created.Annotations[clusterAnnotation], grandchild.ID)

	canonical := parent.Path + ":child:grandchild"
	for _, address := range []string{canonical, grandchild.ID, child.ID + ":grandchild", parent.ID + ":child:grandchild"} {
		ws := parent.Server.At(address)
		framework.WantEqual(t, "ConfigMaps at "+address, marksIn(t, ws), map[string]string{"settings": "deep"})
		framework.WantEqual(t, "path at "+address, logicalClusterOf(t, ws).Annotations[pathAnnotation], canonical)
	}
	// An ID only begins a path, and a name never does.
	for _, address := range []string{parent.Path + ":" + child.ID, "root:" + parent.ID, parent.Name, parent.Name + ":child"} {
		parent.Server.At(address).Do(t, framework.Admin, framework.Request{Path: configMapsPath}).WantStatus(t, http.StatusForbidden)
	}

	got, err := parent.Server.KCP(framework.Admin).Cluster(logicalcluster.NewPath(parent.Path)).TenancyV1alpha1().Workspaces().Get(t.Context(), "child", metav1.GetOptions{})
	framework.NoError(t, err, "get a workspace with kcp's cluster-aware client")
	framework.WantEqual(t, "cluster as kcp's client sees it", logicalcluster.From(got).String(), parent.ID)
}

func TestRootIsALogicalClusterWithoutAWorkspace(t *testing.T) {
	t.Parallel()
	cluster := logicalClusterOf(t, framework.Shared(t).Root())
	framework.WantEqual(t, "ID", cluster.Annotations[clusterAnnotation], "root")
	framework.WantEqual(t, "path", cluster.Annotations[pathAnnotation], "root")
	framework.WantEqual(t, "type", cluster.Annotations["internal.tenancy.kcp.io/type"], "root:root")
	framework.WantEqual(t, "phase", cluster.Status.Phase, "Ready")
	framework.WantEqual(t, "owner", cluster.Spec.Owner, nil)
}

func TestTreeDepthIsLimited(t *testing.T) {
	t.Parallel()
	const maxDepth = 20
	ws := framework.NewWorkspace(t)
	for strings.Count(ws.Path, ":")+1 < maxDepth {
		ws = ws.NewChild(t, "d")
	}
	putConfigMap(t, ws, "settings", "deepest")
	wantChildRefused(t, ws, framework.By(framework.Admin), "20 levels")
	// A shorter address does not make the tree shallower.
	wantChildRefused(t, ws.ByID(), framework.By(framework.Admin), "20 levels")
}

func TestSystemWorkspacesAreTheShardAdminsAlone(t *testing.T) {
	t.Parallel()
	server := framework.Shared(t)
	_, err := server.At("system:admin").Kube(framework.ShardAdmin).RbacV1().ClusterRoles().Get(t.Context(), "cluster-admin", metav1.GetOptions{})
	framework.NoError(t, err, "get a bootstrap role in system:admin")

	// Nothing defines a system workspace: writing to it is enough.
	fresh, other := server.At("system:"+framework.UniqueName(t)), server.At("system:"+framework.UniqueName(t))
	namespace := &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: "local"}}
	created, err := fresh.Kube(framework.ShardAdmin).CoreV1().Namespaces().Create(t.Context(), namespace, metav1.CreateOptions{})
	framework.NoError(t, err, "create a namespace in %s", fresh.Path)
	framework.WantEqual(t, "cluster annotation", created.Annotations[clusterAnnotation], fresh.Path)
	_, err = other.Kube(framework.ShardAdmin).CoreV1().Namespaces().Get(t.Context(), "local", metav1.GetOptions{})
	framework.WantStatus(t, err, http.StatusNotFound)

	for _, ws := range []*framework.Workspace{server.At("system:admin"), fresh} {
		for _, user := range []framework.User{framework.Admin, framework.Alice} {
			for _, path := range []string{"/api", "/api/v1/namespaces", "/apis/rbac.authorization.k8s.io/v1/clusterroles"} {
				ws.Do(t, user, framework.Request{Path: path}).WantStatus(t, http.StatusForbidden)
			}
		}
	}
}

// A wildcard covers one shard, so this test needs a server on which it knows where every workspace is.
func TestWildcard(t *testing.T) {
	t.Parallel()
	server := framework.StartServer(t)
	one, two := server.Root().NewChild(t, "one"), server.Root().NewChild(t, "two")
	nested := one.NewChild(t, "two")
	want := map[string]string{}
	for _, ws := range []*framework.Workspace{one, two, nested} {
		putConfigMap(t, ws, "same", ws.Path)
		want[ws.ID] = ws.Path
	}
	all := server.At("*")
	configMaps := all.Kube(framework.ShardAdmin).CoreV1().ConfigMaps(metav1.NamespaceAll)

	t.Run("list", func(t *testing.T) {
		for _, options := range []metav1.ListOptions{
			markedOnly,
			{FieldSelector: "metadata.name=same"},
			{FieldSelector: "metadata.name=same,metadata.namespace=default"},
			{LabelSelector: markedOnly.LabelSelector, Limit: 1},
		} {
			got := map[string]string{}
			items := listAllPages(t, configMaps, options)
			for _, item := range items {
				got[item.Annotations[clusterAnnotation]] = item.Data["mark"]
			}
			framework.WantEqual(t, "marks by cluster with "+options.String(), got, want)
			framework.WantEqual(t, "items with "+options.String(), len(items), len(want))
		}
	})

	t.Run("kcp's client", func(t *testing.T) {
		list, err := server.KCP(framework.ShardAdmin).TenancyV1alpha1().Workspaces().List(t.Context(), metav1.ListOptions{FieldSelector: "metadata.name=two"})
		framework.NoError(t, err, "list workspaces everywhere")
		parents := map[string]string{}
		for _, item := range list.Items {
			parents[item.Spec.Cluster] = logicalcluster.From(&item).String()
		}
		framework.WantEqual(t, "parents", parents, map[string]string{two.ID: "root", nested.ID: one.ID})
	})

	t.Run("watch", func(t *testing.T) {
		list, err := configMaps.List(t.Context(), markedOnly)
		framework.NoError(t, err, "list")
		events, err := configMaps.Watch(t.Context(), metav1.ListOptions{FieldSelector: "metadata.name=later", ResourceVersion: list.ResourceVersion})
		framework.NoError(t, err, "watch")
		defer events.Stop()
		for _, ws := range []*framework.Workspace{two, one} {
			putConfigMap(t, ws, "later", ws.Path)
			framework.NoError(t, configMapsIn(ws, framework.Admin).Delete(t.Context(), "later", metav1.DeleteOptions{}), "delete")
			wantConfigMapEvent(t, events, watch.Added, ws, "later", ws.Path)
			wantConfigMapEvent(t, events, watch.Deleted, ws, "later", ws.Path)
		}
	})

	t.Run("only system:masters", func(t *testing.T) {
		server.Root().Grant(t, framework.Alice, "cluster-admin")
		for _, user := range []framework.User{framework.Admin, framework.Alice} {
			for _, path := range []string{"/api/v1/configmaps", "/api/v1/configmaps?watch=true", workspacesPath} {
				all.Do(t, user, framework.Request{Path: path}).WantStatus(t, http.StatusForbidden)
			}
		}
	})

	t.Run("only list and watch", func(t *testing.T) {
		for _, req := range []framework.Request{
			{Method: http.MethodGet, Path: configMapsPath + "/same"},
			{Method: http.MethodPost, Path: configMapsPath, Body: `{"metadata": {"name": "new"}}`},
			{Method: http.MethodPut, Path: configMapsPath + "/same", Body: `{"metadata": {"name": "same"}}`},
			{Method: http.MethodDelete, Path: configMapsPath + "/same"},
			{Method: http.MethodDelete, Path: configMapsPath},
		} {
			all.Do(t, framework.ShardAdmin, req).WantStatus(t, http.StatusMethodNotAllowed, "list")
		}
		framework.WantEqual(t, "ConfigMaps afterwards", marksIn(t, one), map[string]string{"same": one.Path})
	})
}
