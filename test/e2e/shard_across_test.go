package e2e

import (
	"fmt"
	"net/http"
	"sync"
	"testing"

	corev1alpha1 "github.com/kcp-dev/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "github.com/kcp-dev/sdk/apis/tenancy/v1alpha1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/test/framework"
)

func putShardType(t *testing.T, ws *framework.Workspace, name string, spec tenancyv1alpha1.WorkspaceTypeSpec) {
	t.Helper()
	object := &tenancyv1alpha1.WorkspaceType{ObjectMeta: metav1.ObjectMeta{Name: name}, Spec: spec}
	_, err := ws.KCP(framework.Admin).TenancyV1alpha1().WorkspaceTypes().Create(t.Context(), object, metav1.CreateOptions{})
	framework.NoError(t, err, "create type %s", name)
}

func TestShardsActAsOneTree(t *testing.T) {
	t.Parallel()
	root, eu, us := startThreeShards(t)
	platform := root.Root().NewChild(t, "platform", framework.OnShard("eu"), framework.OfType("root", "universal"))
	tenant := root.Root().NewChild(t, "tenant", framework.OnShard("us"), framework.OfType("root", "universal"))
	tenant.GrantRules(t, framework.Alice, framework.Rule("tenancy.kcp.io", "workspaces", "create", "get", "list"))

	t.Run("a type and its use hold at once", func(t *testing.T) {
		putShardType(t, platform, "plain", tenancyv1alpha1.WorkspaceTypeSpec{})
		options := []framework.WorkspaceOption{framework.By(framework.Alice), framework.OfType(platform.Path, "plain"), framework.OnShard("root")}
		_, err := tenant.CreateChild(t, "typed", options...)
		framework.WantStatus(t, err, http.StatusForbidden)
		binding := platform.Bind(t, framework.UserSubject(framework.Alice), platform.NewRole(t, framework.Rule("tenancy.kcp.io", "workspacetypes", "use")))
		tenant.NewChild(t, "typed", options...).Via(eu.Server).Do(t, framework.Alice, framework.Request{Path: configMapsPath}).WantCode(t, http.StatusOK)
		framework.NoError(t, platform.Kube(framework.Admin).RbacV1().ClusterRoleBindings().Delete(t.Context(), binding, metav1.DeleteOptions{}), "revoke")
		_, err = tenant.CreateChild(t, "another", options...)
		framework.WantStatus(t, err, http.StatusForbidden)
	})

	t.Run("initializers and terminators have a URL for each shard", func(t *testing.T) {
		putShardType(t, platform, "managed", tenancyv1alpha1.WorkspaceTypeSpec{Initializer: true, Terminator: true})
		initializer, terminator := initializerOf(t, platform, "managed", framework.Carol), terminatorOf(t, platform, "managed", framework.Carol)
		object, err := platform.KCP(framework.Admin).TenancyV1alpha1().WorkspaceTypes().Get(t.Context(), "managed", metav1.GetOptions{})
		framework.NoError(t, err, "get the type")
		ids := map[string]string{}
		for _, shard := range root.Shards() {
			pendingChild(t, tenant, "on-"+shard.Name(), framework.OfType(platform.Path, "managed"), framework.OnShard(shard.Name()))
			ids[shard.Name()] = tenant.WaitForPhase(t, "on-"+shard.Name(), corev1alpha1.LogicalClusterPhaseInitializing).Spec.Cluster
		}
		for _, shard := range root.Shards() {
			initializer.url = shard.URL() + "/services/initializingworkspaces/" + initializer.name
			terminator.url = shard.URL() + "/services/terminatingworkspaces/" + terminator.name
			framework.WantContains(t, fmt.Sprint(object.Status.VirtualWorkspaces), initializer.url, terminator.url)
			framework.WantEqual(t, "what waits on "+shard.Name(), initializer.waiting(t), []string{ids[shard.Name()]})
			initializer.as(framework.Dave).get(t, "*", "/apis").WantCode(t, http.StatusForbidden)
			initializer.finish(t, ids[shard.Name()])
			ws := tenant.WaitForChild(t, "on-"+shard.Name())

			framework.NoError(t, workspacesIn(tenant, framework.Admin).Delete(t.Context(), ws.Name, metav1.DeleteOptions{}), "delete")
			waitForWorkspaceCondition(t, ws, "TerminatorExists")
			terminator.finish(t, ws.ID)
			ws.WaitUntilGone(t)
		}
	})

	t.Run("first requests at every shard make one home", func(t *testing.T) {
		answers := make([]framework.Response, 6)
		var requests sync.WaitGroup
		for i := range answers {
			requests.Go(func() {
				answers[i] = root.Shards()[i%3].Do(t, framework.Bob, framework.Request{Path: "/clusters/user:bob" + logicalClusterPath})
			})
		}
		requests.Wait()
		home := homeOf(t, us.Server, framework.Bob)
		for _, answer := range answers {
			framework.WantContains(t, answer.WantCode(t, http.StatusOK).Body, `"`+clusterAnnotation+`":"`+home.ID+`"`)
		}
	})

	t.Run("a ServiceAccount's token holds on every shard, for its own workspace", func(t *testing.T) {
		robot := accountCreate(t, platform, "view")
		accountCreate(t, tenant, "cluster-admin")
		for _, entry := range root.Shards() {
			accountWant(t, platform.Via(entry), robot, http.StatusOK)
			accountWant(t, tenant.Via(entry), robot, http.StatusForbidden)
			accountWant(t, platform.Via(entry), framework.User{Token: robot.Token[:len(robot.Token)-8] + "AAAAAAAA"}, http.StatusUnauthorized)
		}
		for _, role := range []string{framework.AccessRole, "view"} {
			tenant.Bind(t, framework.GroupSubject("system:cluster:"+platform.ID), role)
		}
		accountWant(t, tenant, robot, http.StatusOK)
		framework.NoError(t, platform.Kube(framework.Admin).CoreV1().ServiceAccounts("default").Delete(t.Context(), "robot", metav1.DeleteOptions{}), "delete the account")
		for _, entry := range root.Shards() {
			accountWant(t, tenant.Via(entry), robot, http.StatusUnauthorized)
		}
	})

	t.Run("kubectl ws walks a subtree, which is then deleted", func(t *testing.T) {
		k := eu.Root().Kubectl(t, framework.Admin)
		k.Run("ws", "tenant")
		k.Run("create", "workspace", "upper", "--location-selector=name=eu", "--enter")
		k.Run("create", "workspace", "lower", "--location-selector=name=us", "--enter")
		framework.WantEqual(t, "the place", k.Run("ws", "current", "--short"), "root:tenant:upper:lower")
		k.Run("ws", ":root")
		framework.WantContains(t, k.Run("ws", "tree"), "platform", "upper", "lower")

		upper := tenant.WaitForChild(t, "upper")
		lower := upper.WaitForChild(t, "lower")
		tenant.Delete(t)
		for _, ws := range []*framework.Workspace{tenant, upper, lower} {
			ws.ByID().Do(t, framework.ShardAdmin, framework.Request{Path: logicalClusterPath}).WantStatus(t, http.StatusForbidden, "does not exist")
		}
	})
}
