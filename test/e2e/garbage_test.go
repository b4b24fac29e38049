package e2e

import (
	"fmt"
	"net/http"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"arbor.dev/arbor/test/framework"
)

func TestGarbageInTheBackground(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	maps, gizmos := garbageConfigMaps(t, ws, "default"), garbageGizmos(t, ws)
	first, second := maps.put("first"), gizmos.put("second")
	maps.put("grandchild", gizmos.put("child", first))
	maps.put("shared", first, second)

	maps.remove("first", metav1.DeletePropagationBackground)
	gizmos.wantGone("child")
	maps.wantGone("grandchild")
	maps.awaitOwners("shared", "second")

	gizmos.remove("second", metav1.DeletePropagationBackground)
	maps.wantGone("shared")

	maps.put("first")
	for name, owner := range map[string]metav1.OwnerReference{"of-a-namesake": first, "dangling": garbageNobody} {
		_, err := maps.try(name, metav1.CreateOptions{}, owner)
		framework.NoError(t, err, "create %s", name)
		maps.wantGone(name)
	}
	maps.wantAlive("first")
}

func TestGarbageInTheForeground(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	maps, gizmos := garbageConfigMaps(t, ws, "default"), garbageGizmos(t, ws)
	owner := gizmos.put("owner")
	loose := owner
	loose.BlockOwnerDeletion = nil
	gizmos.put("grandchild", maps.put("child", owner))
	maps.put("loose", loose)
	maps.put("shared", owner, maps.put("other"))
	gizmos.setMetadata("grandchild", "finalizers", []string{garbageHold})
	maps.setMetadata("loose", "finalizers", []string{garbageHold})

	gizmos.remove("owner", metav1.DeletePropagationForeground)
	gizmos.awaitDeleting("grandchild")
	maps.awaitDeleting("loose")
	maps.awaitOwners("shared", "other")
	garbageCatchUp(t, ws)
	framework.WantEqual(t, "the owner's finalizers", gizmos.get("owner").GetFinalizers(), []string{metav1.FinalizerDeleteDependents})
	framework.WantEqual(t, "the child's finalizers", maps.get("child").GetFinalizers(), []string{metav1.FinalizerDeleteDependents})

	gizmos.setMetadata("grandchild", "finalizers", nil)
	gizmos.wantGone("owner", "grandchild")
	maps.wantGone("child")
	maps.get("loose")
	maps.wantAlive("shared")
}

func TestGarbageWithCycles(t *testing.T) {
	t.Parallel()
	maps := garbageConfigMaps(t, framework.NewWorkspace(t), "default")
	for _, policy := range []metav1.DeletionPropagation{metav1.DeletePropagationForeground, metav1.DeletePropagationBackground} {
		for length := 1; length <= 4; length++ {
			names := []string{"ring-0"}
			last := maps.put(names[0])
			for i := 1; i < length; i++ {
				names = append(names, fmt.Sprint("ring-", i))
				last = maps.put(names[i], last)
			}
			maps.setMetadata(names[0], "ownerReferences", []metav1.OwnerReference{last})
			maps.remove(names[0], policy)
			maps.wantGone(names...)
		}
	}
}

func TestGarbageOrphans(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	maps, gizmos := garbageConfigMaps(t, ws, "default"), garbageGizmos(t, ws)
	owner := maps.put("owner")
	gizmos.put("child", owner)
	maps.put("shared", owner, maps.put("other"))

	ws.Kubectl(t, framework.Admin).Run("delete", "configmap", "owner", "--cascade=orphan")
	garbageCatchUp(t, ws)
	gizmos.awaitOwners("child")
	maps.awaitOwners("shared", "other")
}

func TestGarbageKeepsToNamespacesAndWorkspaces(t *testing.T) {
	t.Parallel()
	ws, twin := framework.NewWorkspace(t), framework.NewWorkspace(t)
	maps, twinMaps, namespaces := garbageConfigMaps(t, ws, "default"), garbageConfigMaps(t, twin, "default"), garbageNamespaces(t, ws)
	owner := maps.put("owner")
	maps.put("child", owner)
	twinMaps.put("child", twinMaps.put("owner"))
	namespaces.put("elsewhere")

	// An owner in another namespace or workspace is no owner, whatever its UID.
	for _, place := range []garbageKind{garbageConfigMaps(t, ws, "elsewhere"), twinMaps} {
		_, err := place.try("stray", metav1.CreateOptions{}, owner)
		framework.NoError(t, err, "create a dependent away from its owner")
		place.wantGone("stray")
	}
	namespaces.put("of-a-namespaced-owner", owner)
	maps.put("of-a-namespace", namespaces.put("boss"))

	maps.remove("owner", metav1.DeletePropagationForeground)
	namespaces.remove("boss", metav1.DeletePropagationForeground)
	maps.wantGone("owner", "child", "of-a-namespace")
	namespaces.wantGone("boss")
	garbageCatchUp(t, ws)
	namespaces.wantAlive("of-a-namespaced-owner")
	twinMaps.wantAlive("owner", "child")
}

func TestGarbageFollowsTheServedKinds(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	maps := garbageConfigMaps(t, ws, "default")
	maps.put("early", metav1.OwnerReference{APIVersion: "example.com/v1", Kind: "Gizmo", Name: "nobody", UID: garbageNobody.UID})
	garbageCatchUp(t, ws)
	maps.wantAlive("early")

	gizmos := garbageGizmos(t, ws)
	maps.wantGone("early")

	maps.put("late", gizmos.put("owner"))
	ws.Kubectl(t, framework.Admin).Run("delete", "crd", "gizmos.example.com")
	maps.wantGone("late")
}

func TestGarbageSparesWhatHoldsAWorkspace(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	child := ws.NewChild(t, "child")
	owners := []metav1.OwnerReference{{APIVersion: "v1", Kind: "Namespace", Name: "nobody", UID: garbageNobody.UID}}
	clusters := garbageKindIn(t, ws, "", "core.kcp.io/v1alpha1", "LogicalCluster", "logicalclusters")
	clusters.setMetadata("cluster", "ownerReferences", owners)
	garbageNamespaces(t, ws).setMetadata("default", "ownerReferences", owners)

	ws.GrantRules(t, framework.Bob, framework.Rule("tenancy.kcp.io", "workspaces", "get", "patch"))
	adopt := func() error {
		_, err := workspacesIn(ws, framework.Bob).Patch(t.Context(), "child", types.MergePatchType, garbagePatch(t, "ownerReferences", owners), metav1.PatchOptions{})
		return err
	}
	framework.WantStatus(t, adopt(), http.StatusForbidden, "ownerReferences", "delete")

	garbageCatchUp(t, ws)
	clusters.wantAlive("cluster")
	clusters.awaitOwners("cluster", "nobody")
	garbageNamespaces(t, ws).wantAlive("default")

	ws.GrantRules(t, framework.Bob, framework.Rule("tenancy.kcp.io", "workspaces", "delete"))
	framework.NoError(t, adopt(), "set an owner with the right to delete")
	child.WaitUntilGone(t)
}

func TestGarbageDoesNotHoldUpAWorkspacesDeletion(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	maps := garbageConfigMaps(t, ws, "default")
	// The owner waits for a Role, which a workspace's deletion takes only after the owner.
	roles := garbageKindIn(t, ws, "default", "rbac.authorization.k8s.io/v1", "Role", "roles")
	roles.put("held", maps.put("owner"))
	roles.setMetadata("held", "finalizers", []string{garbageHold})
	maps.remove("owner", metav1.DeletePropagationForeground)
	roles.awaitDeleting("held")

	ws.Parent.Kubectl(t, framework.Admin).Run("delete", "workspace", ws.Name, "--cascade=foreground", "--wait=false")
	maps.wantGone("owner")
	roles.setMetadata("held", "finalizers", nil)
	ws.WaitUntilGone(t)
}

func TestGarbageAfterACrash(t *testing.T) {
	t.Parallel()
	etcd := framework.StartEtcd(t)
	server := framework.StartServer(t, framework.Flags("--etcd-servers="+etcd.URL))
	ws, twin := server.NewWorkspace(t), server.NewWorkspace(t)
	maps, twinMaps := garbageConfigMaps(t, ws, "default"), garbageConfigMaps(t, twin, "default")
	for _, place := range []garbageKind{maps, twinMaps} {
		place.put("child", place.put("owner"))
	}
	maps.put("blocker", maps.put("waiting"))
	maps.setMetadata("blocker", "finalizers", []string{garbageHold})
	maps.remove("waiting", metav1.DeletePropagationForeground)
	maps.awaitDeleting("blocker")

	shards := garbageKindIn(t, server.Root(), "", "core.kcp.io/v1alpha1", "Shard", "shards")
	shards.setMetadata("root", "ownerReferences", []metav1.OwnerReference{{APIVersion: "v1", Kind: "Namespace", Name: "nobody", UID: garbageNobody.UID}})

	// These are the last writes before a crash: nothing has reacted to them.
	server.Kill()
	for _, name := range []string{"owner", "blocker"} {
		deleted, err := etcd.Client.Delete(t.Context(), "/registry/core/configmaps/"+ws.ID+"/default/"+name)
		framework.NoError(t, err, "delete %s from etcd", name)
		framework.WantEqual(t, "deleted keys", deleted.Deleted, 1)
	}
	server.Start(t)

	maps.wantGone("child", "waiting")
	twinMaps.wantAlive("child")
	twinMaps.remove("owner", metav1.DeletePropagationBackground)
	twinMaps.wantGone("child")
	shards.wantAlive("root")
}
