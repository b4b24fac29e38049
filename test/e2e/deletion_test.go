package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"

	corev1alpha1 "github.com/kcp-dev/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "github.com/kcp-dev/sdk/apis/tenancy/v1alpha1"
	"github.com/kcp-dev/sdk/apis/third_party/conditions/util/conditions"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"arbor.dev/arbor/test/framework"
)

// oneOfEachKind fills a workspace.
const oneOfEachKind = `
{apiVersion: v1, kind: Namespace, metadata: {name: shop}}
---
{apiVersion: v1, kind: ConfigMap, metadata: {name: thing, namespace: shop}}
---
{apiVersion: v1, kind: Secret, metadata: {name: thing, namespace: shop}}
---
{apiVersion: v1, kind: ServiceAccount, metadata: {name: thing, namespace: shop}}
---
{apiVersion: v1, kind: Event, metadata: {name: thing, namespace: shop}, involvedObject: {kind: Secret, name: thing, namespace: shop}}
---
{apiVersion: coordination.k8s.io/v1, kind: Lease, metadata: {name: thing, namespace: shop}}
---
{apiVersion: rbac.authorization.k8s.io/v1, kind: Role, metadata: {name: thing, namespace: shop}}
---
{apiVersion: rbac.authorization.k8s.io/v1, kind: RoleBinding, metadata: {name: thing, namespace: shop}, roleRef: {kind: Role, name: thing}}
---
{apiVersion: rbac.authorization.k8s.io/v1, kind: ClusterRole, metadata: {name: thing}}
---
{apiVersion: tenancy.kcp.io/v1alpha1, kind: WorkspaceType, metadata: {name: thing}}
---
{apiVersion: topology.kcp.io/v1alpha1, kind: Partition, metadata: {name: thing}}
---
{apiVersion: topology.kcp.io/v1alpha1, kind: PartitionSet, metadata: {name: thing}}
`

// holdWorkspace creates the ConfigMap "held" with a finalizer.
func holdWorkspace(t *testing.T, ws *framework.Workspace) {
	t.Helper()
	held := markedConfigMap("held", ws.Path)
	held.Finalizers = []string{"example.com/hold"}
	_, err := configMapsIn(ws, framework.Admin).Create(t.Context(), held, metav1.CreateOptions{})
	framework.NoError(t, err, "create a ConfigMap with a finalizer in %s", ws.Path)
}

// waitUntilHeld waits until a deletion has reached the ConfigMap of holdWorkspace.
func waitUntilHeld(t *testing.T, ws *framework.Workspace, user framework.User) {
	t.Helper()
	framework.Eventually(t, "the deletion reaches the finalizer in "+ws.Path, func() error {
		held, err := configMapsIn(ws, user).Get(t.Context(), "held", metav1.GetOptions{})
		if err == nil && held.DeletionTimestamp == nil {
			return fmt.Errorf("ConfigMap %s has no deletionTimestamp", held.Name)
		}
		return err
	})
}

func releaseWorkspace(t *testing.T, ws *framework.Workspace, user framework.User) {
	t.Helper()
	_, err := configMapsIn(ws, user).Patch(t.Context(), "held", types.MergePatchType, []byte(`{"metadata": {"finalizers": null}}`), metav1.PatchOptions{})
	framework.NoError(t, err, "clear the finalizer in %s as %s", ws.Path, user.Name)
}

func beginDeletion(t *testing.T, ws *framework.Workspace, user framework.User) {
	t.Helper()
	framework.NoError(t, workspacesIn(ws.Parent, user).Delete(t.Context(), ws.Name, metav1.DeleteOptions{}), "delete %s", ws.Path)
}

func wantUnreachable(t *testing.T, workspaces ...*framework.Workspace) {
	t.Helper()
	for _, ws := range workspaces {
		ws.Do(t, framework.Admin, framework.Request{Path: configMapsPath}).WantStatus(t, http.StatusForbidden)
		ws.ByID().Do(t, framework.Admin, framework.Request{Path: configMapsPath}).WantStatus(t, http.StatusForbidden)
	}
}

func TestDeletionTakesTheSubtreeAndNothingElse(t *testing.T) {
	t.Parallel()
	parent := framework.NewWorkspace(t)
	doomed, neighbour := parent.NewChild(t, "a"), parent.NewChild(t, "a1")
	child := doomed.NewChild(t, "child")
	subtree := []*framework.Workspace{doomed, child, child.NewChild(t, "grandchild"), doomed.NewChild(t, "second")}
	survivors := []*framework.Workspace{parent, neighbour, neighbour.NewChild(t, "child")}
	for _, ws := range append(subtree, survivors...) {
		putConfigMap(t, ws, "settings", ws.Path)
	}

	parent.Kubectl(t, framework.Admin).Run("delete", "workspace", "a", "--timeout=1m")

	wantUnreachable(t, subtree...)
	for _, ws := range survivors {
		framework.WantEqual(t, "ConfigMaps in "+ws.Path, marksIn(t, ws), map[string]string{"settings": ws.Path})
	}
}

func TestDeletionHonoursFinalizers(t *testing.T) {
	t.Parallel()
	for name, holder := range map[string]func(*testing.T, *framework.Workspace) *framework.Workspace{
		"in the workspace": func(_ *testing.T, ws *framework.Workspace) *framework.Workspace { return ws },
		"in a descendant": func(t *testing.T, ws *framework.Workspace) *framework.Workspace {
			return ws.NewChild(t, "child", framework.By(framework.Alice)).NewChild(t, "grandchild", framework.By(framework.Alice))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ws := newWorkspaceOf(t, framework.Alice)
			held := holder(t, ws)
			holdWorkspace(t, held)
			putConfigMap(t, held, "loose", "x")

			beginDeletion(t, ws, framework.Alice)
			waitUntilHeld(t, held, framework.Alice)
			framework.EventuallyGone(t, configMapsIn(held, framework.Alice).Get, "loose")
			object := ws.Parent.WaitForPhase(t, ws.Name, corev1alpha1.LogicalClusterPhaseDeleting)
			framework.WantEqual(t, "phase label", object.Labels["tenancy.kcp.io/phase"], "Deleting")
			framework.Eventually(t, "the Workspace says what holds it up", func() error {
				condition := conditions.Get(workspaceObject(t, ws), tenancyv1alpha1.WorkspaceContentDeleted)
				if condition == nil || condition.Status != "False" || condition.Message == "" {
					return fmt.Errorf("its condition is %+v", condition)
				}
				return nil
			})

			// Nothing new gets in, and the name is still taken.
			_, err := configMapsIn(held, framework.Alice).Create(t.Context(), markedConfigMap("late", "x"), metav1.CreateOptions{})
			framework.WantStatus(t, err, http.StatusForbidden)
			wantChildRefused(t, ws, framework.By(framework.Alice), "delet")
			_, err = ws.Parent.CreateChild(t, ws.Name)
			framework.WantStatus(t, err, http.StatusConflict)

			releaseWorkspace(t, held, framework.Alice)
			ws.WaitUntilGone(t)
			wantUnreachable(t, ws, held)
		})
	}
}

func TestDeletionWaitsForChildrenInAnyOrder(t *testing.T) {
	t.Parallel()
	parent := framework.NewWorkspace(t).NewChild(t, "parent")
	a, b, c := parent.NewChild(t, "a"), parent.NewChild(t, "b"), parent.NewChild(t, "c")
	order := []*framework.Workspace{b, c, a}
	for _, child := range order {
		holdWorkspace(t, child)
	}
	beginDeletion(t, parent, framework.Admin)
	for _, child := range order {
		waitUntilHeld(t, child, framework.Admin)
		_, err := workspacesIn(parent.Parent, framework.Admin).Get(t.Context(), parent.Name, metav1.GetOptions{})
		framework.NoError(t, err, "get the parent while %s is held", child.Name)
		releaseWorkspace(t, child, framework.Admin)
		if child != a {
			child.WaitUntilGone(t)
		}
	}
	parent.WaitUntilGone(t)
}

func TestWorkspaceOfTheSameNameStartsEmpty(t *testing.T) {
	t.Parallel()
	old := newWorkspaceOf(t, framework.Alice)
	oldChild := old.NewChild(t, "child")
	old.Grant(t, framework.Bob, "view")
	putConfigMap(t, old, "settings", "old")
	for _, user := range []framework.User{framework.Alice, framework.Bob} {
		old.Do(t, user, framework.Request{Path: configMapsPath}).WantCode(t, http.StatusOK)
	}
	old.Delete(t)

	fresh := old.Parent.NewChild(t, old.Name)
	if fresh.ID == old.ID {
		t.Fatalf("the ID %s was used again", old.ID)
	}
	framework.WantEqual(t, "ConfigMaps", marksIn(t, fresh), nil)
	for _, user := range []framework.User{framework.Alice, framework.Bob} {
		fresh.Do(t, user, framework.Request{Path: configMapsPath}).WantStatus(t, http.StatusForbidden)
	}
	wantUnreachable(t, old.ByID(), oldChild)
}

func TestDeletionLeavesNoKeys(t *testing.T) {
	t.Parallel()
	etcd := framework.StartEtcd(t)
	server := framework.StartServer(t, framework.Flags("--etcd-servers="+etcd.URL))
	keysOf := func(workspaces ...*framework.Workspace) (keys []string) {
		for key, value := range etcd.Contents(t) {
			for _, ws := range workspaces {
				if strings.Contains(key+value, ws.ID) {
					keys = append(keys, key)
				}
			}
		}
		return keys
	}

	t.Run("across a crash", func(t *testing.T) {
		top := server.NewWorkspace(t)
		child := top.NewChild(t, "child")
		for _, ws := range []*framework.Workspace{top, child} {
			ws.Kubectl(t, framework.Admin).Apply(oneOfEachKind)
			if keys := keysOf(ws); len(keys) < strings.Count(oneOfEachKind, "apiVersion") {
				t.Fatalf("etcd has too few keys for %s: %q", ws.Path, keys)
			}
		}
		holdWorkspace(t, child)
		beginDeletion(t, top, framework.Admin)
		waitUntilHeld(t, child, framework.Admin)

		server.Kill()
		server.Start(t)

		releaseWorkspace(t, child, framework.Admin)
		top.WaitUntilGone(t)
		framework.WantEqual(t, "keys left", keysOf(top, child), nil)
	})

	t.Run("with writers racing it", func(t *testing.T) {
		for range 5 {
			ws := server.NewWorkspace(t)
			configMaps := configMapsIn(ws, framework.Admin)
			var writers sync.WaitGroup
			for range 4 {
				writers.Go(func() {
					for {
						object := markedConfigMap(framework.UniqueName(t), "x")
						if _, err := configMaps.Create(t.Context(), object, metav1.CreateOptions{}); err != nil {
							return
						}
					}
				})
			}
			ws.Delete(t)
			writers.Wait()
			framework.WantEqual(t, "keys left", keysOf(ws), nil)
		}
	})

	t.Run("before it is Ready", func(t *testing.T) {
		parent := server.NewWorkspace(t)
		for i := range 20 {
			child := &framework.Workspace{Parent: parent, Name: fmt.Sprintf("brief-%d", i)}
			_, err := parent.CreateChild(t, child.Name)
			framework.NoError(t, err, "create %s", child.Name)
			child.Delete(t)
		}
		for key, value := range etcd.Contents(t) {
			if strings.Contains(key+value, "brief-") {
				t.Errorf("key %s is left", key)
			}
		}
	})
}
