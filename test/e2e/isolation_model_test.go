package e2e

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/watch"
	"k8s.io/client-go/kubernetes"

	"arbor.dev/arbor/test/framework"
)

// Random operations with the same few names in several workspaces must give what one plain map for each would: the
// same answers, the same lists, and the same events.
func TestRandomOperationsMatchAModel(t *testing.T) {
	t.Parallel()
	const steps = 400
	for seed := range uint64(3) {
		t.Run(fmt.Sprintf("seed %d", seed), func(t *testing.T) {
			t.Parallel()
			random := rand.New(rand.NewPCG(seed, 0))
			parent := framework.NewWorkspace(t)
			var models []*workspaceModel
			for _, name := range lookalikeNames {
				models = append(models, newWorkspaceModel(t, parent.NewChild(t, name)))
			}
			for step := range steps {
				models[random.IntN(len(models))].step(random, fmt.Sprintf("step-%d", step))
			}
			for _, m := range models {
				m.list(metav1.NamespaceAll, 0)
				m.create(modelKey{"a", "last"}, "last", nil)
			}
		})
	}
}

type modelKey struct{ namespace, name string }

// workspaceModel applies each operation to a workspace and to what the workspace should hold.
type workspaceModel struct {
	t      *testing.T
	ws     *framework.Workspace
	client kubernetes.Interface
	events watch.Interface

	marks map[modelKey]string
	// bobsBinding is empty while Bob has no access.
	bobsBinding string
}

func newWorkspaceModel(t *testing.T, ws *framework.Workspace) *workspaceModel {
	m := &workspaceModel{t: t, ws: ws, client: ws.Kube(framework.Admin), marks: map[modelKey]string{}}
	for _, name := range lookalikeNames {
		_, err := m.client.CoreV1().Namespaces().Create(t.Context(), &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: name}}, metav1.CreateOptions{})
		framework.NoError(t, err, "create namespace %s", name)
	}
	var err error
	m.events, err = m.client.CoreV1().ConfigMaps(metav1.NamespaceAll).Watch(t.Context(), markedOnly)
	framework.NoError(t, err, "watch in %s", ws.Path)
	t.Cleanup(m.events.Stop)
	return m
}

func (m *workspaceModel) step(random *rand.Rand, mark string) {
	pick := func() string { return lookalikeNames[random.IntN(len(lookalikeNames))] }
	key := modelKey{pick(), pick()}
	m.client = []*framework.Workspace{m.ws, m.ws.ByID()}[random.IntN(2)].Kube(framework.Admin)
	var dryRun []string
	if random.IntN(8) == 0 {
		dryRun = []string{metav1.DryRunAll}
	}
	switch n := random.IntN(100); {
	case n < 25:
		m.create(key, mark, dryRun)
	case n < 35:
		m.update(key, mark, dryRun)
	case n < 45:
		m.patch(key, mark, dryRun)
	case n < 55:
		m.delete(key, dryRun)
	case n < 70:
		m.get(key)
	case n < 85:
		m.list([]string{key.namespace, metav1.NamespaceAll}[random.IntN(2)], random.Int64N(4))
	case n < 90:
		m.toggleBob()
	case n < 99:
		m.readAsBob()
	default:
		m.recreate()
	}
}

// succeeded checks an operation's answer: no error if the model expects it to work, else the code.
func (m *workspaceModel) succeeded(verb string, key modelKey, err error, expected bool, otherwise int) bool {
	m.t.Helper()
	if expected {
		framework.NoError(m.t, err, "%s %v in %s", verb, key, m.ws.Path)
	} else {
		framework.WantStatus(m.t, err, otherwise, key.name)
	}
	return expected
}

func (m *workspaceModel) has(key modelKey) bool {
	_, found := m.marks[key]
	return found
}

func (m *workspaceModel) written(eventType watch.EventType, key modelKey, mark string) {
	m.t.Helper()
	m.marks[key] = mark
	wantConfigMapEvent(m.t, m.events, eventType, m.ws, key.name, mark)
}

func (m *workspaceModel) create(key modelKey, mark string, dryRun []string) {
	_, err := m.client.CoreV1().ConfigMaps(key.namespace).Create(m.t.Context(), markedConfigMap(key.name, mark), metav1.CreateOptions{DryRun: dryRun})
	if m.succeeded("create", key, err, !m.has(key), http.StatusConflict) && dryRun == nil {
		m.written(watch.Added, key, mark)
	}
}

func (m *workspaceModel) update(key modelKey, mark string, dryRun []string) {
	_, err := m.client.CoreV1().ConfigMaps(key.namespace).Update(m.t.Context(), markedConfigMap(key.name, mark), metav1.UpdateOptions{DryRun: dryRun})
	if m.succeeded("update", key, err, m.has(key), http.StatusNotFound) && dryRun == nil {
		m.written(watch.Modified, key, mark)
	}
}

func (m *workspaceModel) patch(key modelKey, mark string, dryRun []string) {
	patch := []byte(`{"data": {"mark": "` + mark + `"}}`)
	_, err := m.client.CoreV1().ConfigMaps(key.namespace).Patch(m.t.Context(), key.name, types.MergePatchType, patch, metav1.PatchOptions{DryRun: dryRun})
	if m.succeeded("patch", key, err, m.has(key), http.StatusNotFound) && dryRun == nil {
		m.written(watch.Modified, key, mark)
	}
}

func (m *workspaceModel) delete(key modelKey, dryRun []string) {
	err := m.client.CoreV1().ConfigMaps(key.namespace).Delete(m.t.Context(), key.name, metav1.DeleteOptions{DryRun: dryRun})
	if m.succeeded("delete", key, err, m.has(key), http.StatusNotFound) && dryRun == nil {
		wantConfigMapEvent(m.t, m.events, watch.Deleted, m.ws, key.name, m.marks[key])
		delete(m.marks, key)
	}
}

func (m *workspaceModel) get(key modelKey) {
	got, err := m.client.CoreV1().ConfigMaps(key.namespace).Get(m.t.Context(), key.name, metav1.GetOptions{})
	if m.succeeded("get", key, err, m.has(key), http.StatusNotFound) {
		framework.WantEqual(m.t, fmt.Sprintf("%v in %s", key, m.ws.Path), got.Data["mark"], m.marks[key])
	}
}

func (m *workspaceModel) list(namespace string, limit int64) {
	options := markedOnly
	options.Limit = limit
	var got, want []string
	for _, item := range listAllPages(m.t, m.client.CoreV1().ConfigMaps(namespace), options) {
		got = append(got, item.Namespace+"/"+item.Name+" "+item.Data["mark"])
	}
	for key, mark := range m.marks {
		if namespace == metav1.NamespaceAll || namespace == key.namespace {
			want = append(want, key.namespace+"/"+key.name+" "+mark)
		}
	}
	slices.Sort(want)
	framework.WantEqual(m.t, fmt.Sprintf("list of namespace %q in %s with limit %d", namespace, m.ws.Path, limit), got, want)
}

func (m *workspaceModel) toggleBob() {
	if m.bobsBinding == "" {
		m.bobsBinding = m.ws.Bind(m.t, framework.UserSubject(framework.Bob), "cluster-admin")
		return
	}
	framework.NoError(m.t, m.client.RbacV1().ClusterRoleBindings().Delete(m.t.Context(), m.bobsBinding, metav1.DeleteOptions{}), "revoke")
	m.bobsBinding = ""
}

func (m *workspaceModel) readAsBob() {
	code := http.StatusOK
	if m.bobsBinding == "" {
		code = http.StatusForbidden
	}
	wantGet(m.t, m.ws, framework.Bob, configMapsPath, code)
}

func (m *workspaceModel) recreate() {
	m.events.Stop()
	m.ws.Delete(m.t)
	*m = *newWorkspaceModel(m.t, m.ws.Parent.NewChild(m.t, m.ws.Name))
}
