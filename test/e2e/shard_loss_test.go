package e2e

import (
	"net/http"
	"testing"

	tenancyv1alpha1 "github.com/kcp-dev/sdk/apis/tenancy/v1alpha1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/test/framework"
)

// wantShardOutage asks once: a shard that hangs must not make the client hang.
func wantShardOutage(t *testing.T, ws *framework.Workspace, user framework.User, shard string) {
	t.Helper()
	answer := ws.Do(t, user, framework.Request{Path: configMapsPath})
	answer.WantStatus(t, http.StatusServiceUnavailable, "shard "+shard)
	framework.WantEqual(t, "Retry-After", answer.Header.Get("Retry-After"), "1")
}

func TestShardLossOfRootUnderLoad(t *testing.T) {
	t.Parallel()
	root, eu, us := startThreeShards(t)
	onRoot := root.Root().NewChild(t, "on-root", framework.OnShard("root"), framework.OfType("root", "universal"))
	onEU := onRoot.NewChild(t, "on-eu", framework.OnShard("eu"), framework.By(framework.Admin))
	putShardType(t, onRoot, "team", tenancyv1alpha1.WorkspaceTypeSpec{})
	onRoot.GrantRules(t, framework.Alice, framework.Rule("tenancy.kcp.io", "workspacetypes", "use"))
	onEU.Grant(t, framework.Alice, "cluster-admin")
	ofTeam := []framework.WorkspaceOption{framework.By(framework.Alice), framework.OfType(onRoot.Path, "team"), framework.OnShard("us")}
	onEU.NewChild(t, "before", ofTeam...)
	robot := accountCreate(t, onEU, "view")

	struck, finishStruck := startFaultLoad(t, onRoot, onRoot.Via(us.Server))
	spared, finishSpared := startFaultLoad(t, onEU.Via(eu.Server), onEU.Via(us.Server))
	for _, fault := range []struct {
		name         string
		strike, heal func()
	}{
		{"paused", func() { root.Pause(t) }, func() { root.Resume(t) }},
		{"killed", root.Kill, func() { root.Start(t) }},
	} {
		struck.flows(t, 0, 1)
		fault.strike()
		for _, entry := range []*framework.Server{eu.Server, us.Server} {
			wantShardOutage(t, onRoot.Via(entry), framework.Admin, "root")
			wantShardOutage(t, entry.Root(), framework.Admin, "root")
			accountWant(t, onEU.Via(entry), robot, http.StatusOK)
		}
		spared.flows(t, 0, 1)
		child := onEU.Via(us.Server).NewChild(t, fault.name, ofTeam...)
		putConfigMap(t, child.Via(eu.Server), "first", "x")
		child.Delete(t)
		fault.heal()
	}
	struck.flows(t, 0, 1)
	finishStruck()
	finishSpared()
}

func TestShardLossHoldsUpOnlyItsOwn(t *testing.T) {
	t.Parallel()
	root, eu, us := startThreeShards(t)
	top := root.Root().NewChild(t, "top", framework.OnShard("us"))
	middle := top.NewChild(t, "middle", framework.OnShard("eu"))
	bottom := middle.NewChild(t, "bottom", framework.OnShard("us"))
	robot := accountCreate(t, middle, "view")

	// The shard is chosen while it seems up, and then does not answer.
	eu.Pause(t)
	_, err := root.Root().CreateChild(t, "late", framework.OnShard("eu"))
	framework.NoError(t, err, "create a workspace")
	wantShardOutage(t, middle, framework.Admin, "eu")
	eu.Kill()
	wantShardOutage(t, middle.ByID(), framework.Admin, "eu")
	wantShardOutage(t, middle, robot, "eu")
	putConfigMap(t, bottom, "below-the-lost", "x")
	top.Server.At(top.Path+":absent").Do(t, framework.Admin, framework.Request{Path: configMapsPath}).WantStatus(t, http.StatusForbidden, "does not exist")

	framework.NoError(t, workspacesIn(root.Root(), framework.Admin).Delete(t.Context(), "top", metav1.DeleteOptions{}), "delete the subtree")
	waitForWorkspaceCondition(t, middle, "ShardUnavailable", "shard eu")
	// The wait outlasts a restart of the shard that does the waiting.
	us.Restart(t)
	eu.Start(t)
	top.WaitUntilGone(t)
	waitForShardAnswer(t, bottom.ByID(), http.StatusForbidden)
	root.Root().WaitForChild(t, "late")
	waitForShardRow(t, root, "us", "Ready 0")
	waitForShardRow(t, root, "eu", "Ready 1")
}
