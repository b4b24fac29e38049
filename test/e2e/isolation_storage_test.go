package e2e

import (
	"fmt"
	"net/http"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/watch"
	core "k8s.io/client-go/kubernetes/typed/core/v1"

	"arbor.dev/arbor/test/framework"
)

// listAllPages follows continue tokens to the end.
func listAllPages(t *testing.T, configMaps core.ConfigMapInterface, options metav1.ListOptions) []corev1.ConfigMap {
	t.Helper()
	var items []corev1.ConfigMap
	for {
		page, err := configMaps.List(t.Context(), options)
		framework.NoError(t, err, "list with %s", &options)
		if options.Limit > 0 && int64(len(page.Items)) > options.Limit {
			t.Fatalf("a page of %d has %d items", options.Limit, len(page.Items))
		}
		items = append(items, page.Items...)
		if options.Continue = page.Continue; options.Continue == "" {
			return items
		}
	}
}

// wantConfigMapEvent checks a watch's next event.
func wantConfigMapEvent(t *testing.T, events watch.Interface, eventType watch.EventType, ws *framework.Workspace, name, mark string) {
	t.Helper()
	event := framework.NextEvent(t, events)
	object, ok := event.Object.(*corev1.ConfigMap)
	if !ok {
		t.Fatalf("the watch sent %s %+v", event.Type, event.Object)
	}
	framework.WantEqual(t, "event (type, cluster, name, mark)",
		[]string{string(event.Type), object.Annotations[clusterAnnotation], object.Name, object.Data["mark"]},
		[]string{string(eventType), ws.ID, name, mark})
}

// Each of these names is a prefix of the next or sorts beside it, so a key range that is cut carelessly takes in a
// neighbour.
var lookalikeNames = []string{"a", "a-1", "a1"}

func TestEqualNamesStayApart(t *testing.T) {
	t.Parallel()
	server := framework.StartServer(t)
	var workspaces []*framework.Workspace
	for _, name := range lookalikeNames {
		workspaces = append(workspaces, server.Root().NewChild(t, name))
	}
	workspaces = append(workspaces, workspaces[0].NewChild(t, "a"), workspaces[0].NewChild(t, "1"))
	users := make([]framework.User, len(workspaces))
	for i, ws := range workspaces {
		users[i] = framework.NewUser(t)
		ws.Kubectl(t, framework.Admin).Apply(fmt.Sprintf(sameNamedRBAC, users[i].Name))
		for _, name := range lookalikeNames {
			putConfigMap(t, ws, name, ws.Path)
		}
	}

	check := func(t *testing.T) {
		for i, ws := range workspaces {
			wantOnlyOwnObjects(t, ws, users[i])
			wantGet(t, ws, users[(i+1)%len(users)], configMapsPath, http.StatusForbidden)
		}
		wantOnlyOwnEvents(t, workspaces)
	}
	t.Run("at first", check)
	server.Restart(t)
	t.Run("after a restart", check)

	t.Run("deleting in one", func(t *testing.T) {
		framework.NoError(t, configMapsIn(workspaces[0], framework.Admin).DeleteCollection(t.Context(), metav1.DeleteOptions{}, markedOnly), "delete all")
		framework.WantEqual(t, "ConfigMaps left", marksIn(t, workspaces[0]), nil)
		for i, ws := range workspaces[1:] {
			wantOnlyOwnObjects(t, ws, users[i+1])
		}
	})
}

const sameNamedRBAC = `
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: reader}
rules:
- {verbs: [access], nonResourceURLs: [/]}
- {verbs: [get, list], apiGroups: [""], resources: [configmaps]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: reader}
roleRef: {kind: ClusterRole, name: reader}
subjects: [{kind: User, name: %s}]
`

func wantOnlyOwnObjects(t *testing.T, ws *framework.Workspace, user framework.User) {
	t.Helper()
	describe := func(items ...corev1.ConfigMap) (lines []string) {
		for _, item := range items {
			lines = append(lines, item.Name+" "+item.Data["mark"]+" "+item.Annotations[clusterAnnotation])
		}
		return lines
	}
	var want []string
	for _, name := range lookalikeNames {
		own := []string{name + " " + ws.Path + " " + ws.ID}
		want = append(want, own...)
		got, err := configMapsIn(ws, user).Get(t.Context(), name, metav1.GetOptions{})
		framework.NoError(t, err, "get %s in %s", name, ws.Path)
		framework.WantEqual(t, "get", describe(*got), own)
		selected := listAllPages(t, configMapsIn(ws, user), metav1.ListOptions{FieldSelector: "metadata.name=" + name})
		framework.WantEqual(t, "list by name", describe(selected...), own)
	}
	for _, namespace := range []string{metav1.NamespaceDefault, metav1.NamespaceAll} {
		for _, limit := range []int64{0, 1, 2} {
			options := markedOnly
			options.Limit = limit
			items := listAllPages(t, ws.Kube(user).CoreV1().ConfigMaps(namespace), options)
			framework.WantEqual(t, fmt.Sprintf("list of namespace %q with limit %d", namespace, limit), describe(items...), want)
		}
	}
}

// wantOnlyOwnEvents needs no waiting for silence: events come in order, so a stranger's would arrive before the
// workspace's own last one.
func wantOnlyOwnEvents(t *testing.T, workspaces []*framework.Workspace) {
	t.Helper()
	watches := make([]watch.Interface, len(workspaces))
	for i, ws := range workspaces {
		events, err := ws.Kube(framework.Admin).CoreV1().ConfigMaps(metav1.NamespaceAll).Watch(t.Context(), markedOnly)
		framework.NoError(t, err, "watch in %s", ws.Path)
		defer events.Stop()
		watches[i] = events
		for _, name := range lookalikeNames {
			wantConfigMapEvent(t, events, watch.Added, ws, name, ws.Path)
		}
	}
	for _, ws := range workspaces {
		putConfigMap(t, ws, "passing", ws.Path)
	}
	for _, ws := range workspaces {
		framework.NoError(t, configMapsIn(ws, framework.Admin).Delete(t.Context(), "passing", metav1.DeleteOptions{}), "delete in %s", ws.Path)
	}
	for i, ws := range workspaces {
		wantConfigMapEvent(t, watches[i], watch.Added, ws, "passing", ws.Path)
		wantConfigMapEvent(t, watches[i], watch.Deleted, ws, "passing", ws.Path)
	}
}

func TestNamespaceBelongsToOneWorkspace(t *testing.T) {
	t.Parallel()
	with, without := framework.NewWorkspace(t), framework.NewWorkspace(t)
	create := func(ws *framework.Workspace, name string) error {
		_, err := ws.Kube(framework.Admin).CoreV1().ConfigMaps("shop").Create(t.Context(), markedConfigMap(name, ws.Path), metav1.CreateOptions{})
		return err
	}
	for _, ws := range []*framework.Workspace{with, without} {
		framework.WantStatus(t, create(ws, "early"), http.StatusNotFound, "shop")
		ws.Kubectl(t, framework.Admin).Run("create", "namespace", "shop")
		framework.NoError(t, create(ws, "settings"), "create in %s", ws.Path)
	}

	without.Kubectl(t, framework.Admin).Run("delete", "namespace", "shop", "--timeout=1m")
	framework.WantStatus(t, create(without, "late"), http.StatusNotFound, "shop")
	framework.NoError(t, create(with, "late"), "create in the namespace that stays")
	wantGet(t, with, framework.Admin, "/api/v1/namespaces/shop/configmaps/settings", http.StatusOK)
}
