package e2e

import (
	"net/http"
	"testing"

	corev1alpha1 "github.com/kcp-dev/sdk/apis/core/v1alpha1"
	topologyv1alpha1 "github.com/kcp-dev/sdk/apis/topology/v1alpha1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/test/framework"
)

func TestShardRegistersItselfInRootOnly(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	shard, err := ws.Parent.KCP(framework.Admin).CoreV1alpha1().Shards().Get(t.Context(), "root", metav1.GetOptions{})
	framework.NoError(t, err, "get the root shard")
	framework.WantEqual(t, "name label", shard.Labels["name"], "root")
	framework.WantEqual(t, "base URL", shard.Spec.BaseURL, ws.Parent.Owner().URL())
	framework.WantEqual(t, "external URL", shard.Spec.ExternalURL, ws.Parent.Owner().URL())

	stray := &corev1alpha1.Shard{ObjectMeta: metav1.ObjectMeta{Name: "stray"}, Spec: corev1alpha1.ShardSpec{BaseURL: "https://example.invalid"}}
	_, err = ws.KCP(framework.Admin).CoreV1alpha1().Shards().Create(t.Context(), stray, metav1.CreateOptions{})
	framework.WantStatus(t, err, http.StatusForbidden, "root only")
}

func TestPartitionsAreServed(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	topology := ws.KCP(framework.Admin).TopologyV1alpha1()
	europe := &metav1.LabelSelector{MatchLabels: map[string]string{"region": "europe"}}

	partition := &topologyv1alpha1.Partition{ObjectMeta: metav1.ObjectMeta{Name: "europe"}, Spec: topologyv1alpha1.PartitionSpec{Selector: europe}}
	_, err := topology.Partitions().Create(t.Context(), partition, metav1.CreateOptions{})
	framework.NoError(t, err, "create a Partition")
	storedPartition, err := topology.Partitions().Get(t.Context(), "europe", metav1.GetOptions{})
	framework.NoError(t, err, "get the Partition")
	framework.WantEqual(t, "the Partition's spec", storedPartition.Spec, partition.Spec)

	set := &topologyv1alpha1.PartitionSet{
		ObjectMeta: metav1.ObjectMeta{Name: "zones"},
		Spec:       topologyv1alpha1.PartitionSetSpec{Dimensions: []string{"zone"}, ShardSelector: europe},
	}
	_, err = topology.PartitionSets().Create(t.Context(), set, metav1.CreateOptions{})
	framework.NoError(t, err, "create a PartitionSet")
	storedSet, err := topology.PartitionSets().Get(t.Context(), "zones", metav1.GetOptions{})
	framework.NoError(t, err, "get the PartitionSet")
	framework.WantEqual(t, "the PartitionSet's spec", storedSet.Spec, set.Spec)

	ws.NewChild(t, "child")
	framework.WantContains(t, ws.Kubectl(t, framework.Admin).Run("get", "kcp", "-o", "name"),
		"partition.topology.kcp.io/europe", "partitionset.topology.kcp.io/zones", "workspace.tenancy.kcp.io/child", "logicalcluster.core.kcp.io/cluster")

	partition.Name = "broken"
	partition.Spec.Selector = &metav1.LabelSelector{MatchExpressions: []metav1.LabelSelectorRequirement{{Key: "region", Operator: "Near"}}}
	_, err = topology.Partitions().Create(t.Context(), partition, metav1.CreateOptions{})
	framework.WantStatus(t, err, http.StatusUnprocessableEntity, "spec.selector")
}
