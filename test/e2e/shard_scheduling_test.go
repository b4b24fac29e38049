package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	topologyv1alpha1 "github.com/kcp-dev/sdk/apis/topology/v1alpha1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/sets"

	"arbor.dev/arbor/test/framework"
)

func TestShardScheduling(t *testing.T) {
	t.Parallel()
	root := framework.StartServer(t)
	eu := root.StartShard(t, "eu", framework.Flags("--shard-labels=region=eu,tier=gold"))
	us := root.StartShard(t, "us", framework.Flags("--shard-labels=region=us,tier=gold", "--shard-max-workspaces=3"))
	top, k := root.Root(), root.Root().Kubectl(t, framework.Admin)

	load := map[string]int{}
	for n := range 6 {
		load[top.NewChild(t, fmt.Sprintf("even-%d", n)).Shard]++
	}
	framework.WantEqual(t, "workspaces by shard", load, map[string]int{"root": 2, "eu": 2, "us": 2})

	third := top.NewChild(t, "third", framework.Selecting(map[string]string{"region": "us"}))
	waitForShardRow(t, root, "us", "Ready 3")
	framework.WantContains(t, strings.Join(strings.Fields(k.Run("get", "shards")), " "), "NAME STATUS WORKSPACES URL", "us Ready 3 "+us.URL())
	waitForWorkspaceCondition(t, pendingChild(t, top, "fourth", framework.OnShard("us")), "Unschedulable", "us is full")
	third.Delete(t)
	top.WaitForChild(t, "fourth")

	// A cordon holds at once, also for a parent on another shard.
	parent := top.NewChild(t, "parent", framework.OnShard("eu"))
	mustShardCommand(t, root, "cordon", "eu")
	gold := pendingChild(t, parent, "gold", framework.Selecting(map[string]string{"tier": "gold"}))
	waitForWorkspaceCondition(t, gold, "Unschedulable", "eu is cordoned, us is full")
	framework.WantEqual(t, "its phase", workspaceObject(t, gold).Status.Phase, "Scheduling")
	waitForShardRow(t, root, "eu", "Ready,SchedulingDisabled 3")
	mustShardCommand(t, root, "uncordon", "eu")
	framework.WantEqual(t, "its shard", parent.WaitForChild(t, "gold").Shard, "eu")

	waitForWorkspaceCondition(t, pendingChild(t, parent, "asia", framework.Selecting(map[string]string{"region": "asia"})), "Unschedulable", "no shard matches", "region=asia")
	k.Run("label", "shard", "root", "region=asia")
	framework.WantEqual(t, "its shard", parent.WaitForChild(t, "asia").Shard, "root")

	t.Run("partitions follow the labels", func(t *testing.T) {
		topology, k := parent.KCP(framework.Admin).TopologyV1alpha1(), k.For(t)
		wantRegions := func(want ...string) {
			t.Helper()
			framework.Eventually(t, fmt.Sprintf("the partitions are %q", want), func() error {
				list, err := topology.Partitions().List(t.Context(), metav1.ListOptions{})
				framework.NoError(t, err, "list partitions")
				var got []string
				for _, partition := range list.Items {
					got = append(got, metav1.FormatLabelSelector(partition.Spec.Selector))
				}
				if slices.Sort(got); !slices.Equal(got, want) {
					return fmt.Errorf("they are %q", got)
				}
				if set, err := topology.PartitionSets().Get(t.Context(), "regions", metav1.GetOptions{}); err == nil && int(set.Status.Count) != len(want) {
					return fmt.Errorf("the set counts %d", set.Status.Count)
				}
				return nil
			})
		}
		_, err := topology.PartitionSets().Create(t.Context(), &topologyv1alpha1.PartitionSet{
			ObjectMeta: metav1.ObjectMeta{Name: "regions"},
			Spec: topologyv1alpha1.PartitionSetSpec{
				Dimensions: []string{"region"}, ShardSelector: &metav1.LabelSelector{MatchLabels: map[string]string{"tier": "gold"}},
			},
		}, metav1.CreateOptions{})
		framework.NoError(t, err, "create a PartitionSet")
		wantRegions("region=eu,tier=gold", "region=us,tier=gold")
		k.Run("label", "shard", "root", "tier=gold")
		wantRegions("region=asia,tier=gold", "region=eu,tier=gold", "region=us,tier=gold")
		k.Run("label", "shard", "us", "region=eu", "--overwrite")
		wantRegions("region=asia,tier=gold", "region=eu,tier=gold")
		framework.NoError(t, topology.PartitionSets().Delete(t.Context(), "regions", metav1.DeleteOptions{}), "delete the set")
		wantRegions()
	})

	eu.Kill()
	waitForShardRow(t, root, "eu", "NotReady 4")
	waitForWorkspaceCondition(t, pendingChild(t, top, "patient", framework.OnShard("eu")), "Unschedulable", "eu is down")
	framework.WantEqual(t, "the only shard left with room", top.NewChild(t, "anywhere").Shard, "root")
	eu.Start(t)
	top.WaitForChild(t, "patient")
}

// The kills fall among creations and deletions that are at all of their steps.
func TestShardCrashLeavesNoOrphanAndNoTwin(t *testing.T) {
	t.Parallel()
	shards := framework.StartShards(t, []string{"eu", "us"})
	root, wanted := shards[0], sets.New[string]()
	for round, victim := range []*framework.PrivateServer{shards[1], root} {
		for n := range 24 {
			name := fmt.Sprintf("w%d-%d", round, n)
			pendingChild(t, root.Root(), name)
			if n%3 != 2 {
				wanted.Insert(name)
				continue
			}
			root.Root().Do(t, framework.Admin, framework.Request{Method: http.MethodDelete, Path: workspacesPath + "/" + name}).WantCode(t, http.StatusOK)
		}
		victim.Kill()
		victim.Start(t)
	}

	var want []string
	for name := range wanted {
		ws := root.Root().WaitForChild(t, name)
		want = append(want, fmt.Sprintf("%s %s on %s", ws.Path, ws.ID, ws.Shard))
	}
	slices.Sort(want)
	framework.Eventually(t, "each Workspace has one logical cluster, and there are no others", func() error {
		var got []string
		for _, shard := range shards {
			list, err := shard.KCP(framework.ShardAdmin).CoreV1alpha1().LogicalClusters().List(t.Context(), metav1.ListOptions{})
			framework.NoError(t, err, "list the logical clusters of %s", shard.Name())
			for _, lc := range list.Items {
				if lc.Spec.Owner != nil {
					got = append(got, fmt.Sprintf("%s %s on %s", lc.Annotations[pathAnnotation], lc.Annotations[clusterAnnotation], shard.Name()))
				}
			}
		}
		list, err := workspacesIn(root.Root(), framework.Admin).List(t.Context(), metav1.ListOptions{})
		framework.NoError(t, err, "list workspaces")
		if slices.Sort(got); !slices.Equal(got, want) || len(list.Items) != len(want) {
			return fmt.Errorf("%d Workspaces have the clusters %q, want %q", len(list.Items), got, want)
		}
		return nil
	})
}
