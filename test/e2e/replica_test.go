package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/test/framework"
	"arbor.dev/arbor/test/framework/launch"
)

// electedReplica waits until the Lease names one of the replicas, and returns that one first.
func electedReplica(t *testing.T, replicas [2]*framework.PrivateServer) (elected, other *framework.PrivateServer) {
	t.Helper()
	framework.Eventually(t, "a replica is elected", func() error {
		lease, err := replicas[0].At("system:admin").Kube(framework.ShardAdmin).CoordinationV1().Leases("default").Get(t.Context(), "arbor-controllers", metav1.GetOptions{})
		if err != nil {
			return err
		}
		for i, replica := range replicas {
			if strings.HasSuffix(*lease.Spec.HolderIdentity, strings.TrimPrefix(replica.URL(), "https://")) {
				elected, other = replica, replicas[1-i]
				return nil
			}
		}
		return fmt.Errorf("the holder is %q", *lease.Spec.HolderIdentity)
	})
	return elected, other
}

// wantRevokedWithinASecond revokes through one replica, between before and after. The other may honour the binding in no
// request that was sent more than a second later, however long its answer takes.
func wantRevokedWithinASecond(t *testing.T, through, other *framework.Workspace, before, after func()) {
	t.Helper()
	user := framework.NewUser(t)
	through.Grant(t, user)
	binding := through.Bind(t, framework.UserSubject(user), "view")
	await := func(code int, check func(sent time.Time, code int)) {
		framework.Eventually(t, fmt.Sprintf("the other replica answers %d", code), func() error {
			sent := time.Now()
			got := other.Do(t, user, framework.Request{Path: configMapsPath + "?limit=1"}).Code
			if check(sent, got); got != code {
				return fmt.Errorf("it answers %d", got)
			}
			return nil
		})
	}
	await(http.StatusOK, func(time.Time, int) {})
	before()
	framework.NoError(t, through.Kube(framework.Admin).RbacV1().ClusterRoleBindings().Delete(t.Context(), binding, metav1.DeleteOptions{}), "revoke")
	revoked := time.Now()
	after()
	await(http.StatusForbidden, func(sent time.Time, code int) {
		if age := sent.Sub(revoked); code == http.StatusOK && age > time.Second {
			t.Fatalf("the binding still worked %s after its deletion", age)
		}
	})
}

func TestReplicasSurviveEachOther(t *testing.T) {
	t.Parallel()
	replicas := framework.StartReplicas(t, framework.StartEtcdCluster(t).Servers())
	for _, user := range []framework.User{framework.Admin, framework.ShardAdmin} {
		first, second := replicas[0].Config(user), replicas[1].Config(user)
		framework.WantEqual(t, "the second replica's CA and token", string(second.CAData)+second.BearerToken, string(first.CAData)+first.BearerToken)
	}
	elected, other := electedReplica(t, replicas)
	eu := other.StartShard(t, "eu")
	ws := other.Root().NewChild(t, "tenant", framework.OnShard("root"))
	robot := accountCreate(t, ws, "view")
	load, finish := startFaultLoad(t, ws.Via(elected.Server), ws, ws.Via(eu.Server))
	load.flows(t, 0, 1, 2)
	accountWant(t, ws.Via(elected.Server), robot, http.StatusOK)
	wantRevokedWithinASecond(t, ws, ws.Via(elected.Server), func() {}, func() {})

	// A replica that wakes from a pause has missed both the revocation and the end of its term.
	wantRevokedWithinASecond(t, ws, ws.Via(elected.Server), func() { elected.Pause(t) }, func() {
		load.flows(t, 1)
		ws.NewChild(t, "while-paused", framework.OnShard("root"))
		elected.Resume(t)
	})
	load.flows(t, 0, 1, 2)
	successor, _ := electedReplica(t, replicas)
	framework.WantEqual(t, "the elected replica", successor.URL(), other.URL())

	successor.Kill()
	load.flows(t, 0, 2)
	ws.Via(elected.Server).NewChild(t, "after-the-kill", framework.OnShard("eu"))
	successor.Start(t)
	load.flows(t, 0, 1, 2)
	finish()
}

func TestReplicasSurviveTheEtcdLeader(t *testing.T) {
	t.Parallel()
	etcd := framework.StartEtcdCluster(t)
	replicas := framework.StartReplicas(t, etcd.Servers())
	ws := replicas[0].Root().NewChild(t, "tenant")
	twin := ws.Via(replicas[1].Server)
	load, finish := startFaultLoad(t, ws, twin)
	load.flows(t, 0, 1)

	leader := etcd.Leader(t)
	framework.NoError(t, leader.Pause(), "pause etcd's leader")
	load.flows(t, 0, 1)
	// From here on no request may go to the paused member, where it would hang.
	for _, replica := range replicas {
		framework.Eventually(t, "the replica avoids the paused member", func() error {
			if !strings.Contains(replica.Log(), `Avoiding a member of etcd until it answers again" endpoint="`+leader.URL) {
				return fmt.Errorf("its log ends: %s", launch.Tail(replica.Log()))
			}
			return nil
		})
		for range 6 {
			ws.Via(replica.Server).Do(t, framework.Admin, framework.Request{Path: configMapsPath + "?limit=1"}).WantCode(t, http.StatusOK)
		}
	}
	wantRevokedWithinASecond(t, ws, twin, func() {}, func() {})
	framework.NoError(t, leader.Resume(), "resume it")
	framework.NoError(t, leader.WaitReady(), "wait for it")
	load.flows(t, 0, 1)

	etcd.Leader(t).Kill()
	load.flows(t, 0, 1)
	wantRevokedWithinASecond(t, twin, ws, func() {}, func() {})
	twin.NewChild(t, "afterwards")
	finish()
}

func TestReplicasWithoutACommonAddressFollowTheElection(t *testing.T) {
	t.Parallel()
	root := framework.StartServer(t)
	first := root.StartShard(t, "eu", framework.Flags("--etcd-servers="+framework.StartEtcd(t).URL))
	ws := root.Root().NewChild(t, "tenant", framework.OnShard("eu"))

	// The keys are in the shard's etcd, so a further replica needs no invitation.
	second := first.NewReplica(t)
	second.Start(t, "--join=")
	putConfigMap(t, ws.Via(second.Server), "settings", "x")
	framework.WantEqual(t, "the shard's address", shardObject(t, second, "eu").Spec.BaseURL, first.URL())

	first.Stop(t)
	waitForShardAnswer(t, ws, http.StatusOK)
	framework.WantEqual(t, "the shard's address", shardObject(t, root, "eu").Spec.BaseURL, second.URL())

	stranger := framework.StartServer(t)
	stranger.Stop(t)
	wantShardStartRefused(t, second.NewReplica(t), []string{"--root-directory=" + stranger.Process().RootDirectory}, "is not the key of the shard in this etcd")
}
