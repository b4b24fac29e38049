package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"math/rand"
	"reflect"
	"testing"

	"github.com/kcp-dev/logicalcluster/v3"
	kcpcore "github.com/kcp-dev/sdk/apis/core/v1alpha1"
	kcptenancy "github.com/kcp-dev/sdk/apis/tenancy/v1alpha1"
	kcptopology "github.com/kcp-dev/sdk/apis/topology/v1alpha1"
	"k8s.io/apimachinery/pkg/api/apitesting/fuzzer"
	metafuzzer "k8s.io/apimachinery/pkg/apis/meta/fuzzer"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"k8s.io/apimachinery/pkg/types"

	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
	topologyv1alpha1 "arbor.dev/arbor/sdk/apis/topology/v1alpha1"
	"arbor.dev/arbor/sdk/client"
	"arbor.dev/arbor/staging/multicluster/informer"
	"arbor.dev/arbor/test/framework"
)

func TestSDKTypesAreKCPsOnTheWire(t *testing.T) {
	t.Parallel()
	filler := fuzzer.FuzzerFor(metafuzzer.Funcs, rand.NewSource(1), serializer.CodecFactory{}).NilChance(0.2).NumElements(1, 2)
	for _, pair := range [][2]any{
		{kcptenancy.Workspace{}, tenancyv1alpha1.Workspace{}},
		{kcptenancy.WorkspaceType{}, tenancyv1alpha1.WorkspaceType{}},
		{kcpcore.LogicalCluster{}, corev1alpha1.LogicalCluster{}},
		{kcpcore.Shard{}, corev1alpha1.Shard{}},
		{kcptopology.Partition{}, topologyv1alpha1.Partition{}},
		{kcptopology.PartitionSet{}, topologyv1alpha1.PartitionSet{}},
	} {
		for i := range 100 {
			from := reflect.New(reflect.TypeOf(pair[i%2])).Interface()
			to := reflect.New(reflect.TypeOf(pair[1-i%2])).Interface()
			filler.Fill(from)
			sent, err := json.Marshal(from)
			framework.NoError(t, err, "encode %T", from)
			decoder := json.NewDecoder(bytes.NewReader(sent))
			decoder.DisallowUnknownFields()
			framework.NoError(t, decoder.Decode(to), "decode %s", sent)
			returned, err := json.Marshal(to)
			framework.NoError(t, err, "encode %T", to)
			framework.WantEqual(t, fmt.Sprintf("%T after the round trip", from), string(returned), string(sent))
		}
	}
}

func TestSDKClientAndInformer(t *testing.T) {
	t.Parallel()
	// One shard, so that the wildcard sees every workspace.
	server := framework.StartServer(t)
	a, b := server.NewWorkspace(t), server.NewWorkspace(t)
	admin, err := client.New(a.Config(framework.Admin))
	framework.NoError(t, err, "make a client from a workspace's URL")
	shardAdmin, err := client.New(server.Config(framework.ShardAdmin))
	framework.NoError(t, err, "make a client from the shard's URL")
	ctx, cancel := context.WithTimeout(t.Context(), framework.Timeout)
	defer cancel()

	for _, ws := range []*framework.Workspace{a, b} {
		_, err := admin.Cluster(logicalcluster.NewPath(ws.Path)).Partitions().Create(ctx,
			&topologyv1alpha1.Partition{ObjectMeta: metav1.ObjectMeta{Name: "same"}}, metav1.CreateOptions{})
		framework.NoError(t, err, "create in %s", ws.Path)
	}
	partitions := informer.New(shardAdmin.Cluster(logicalcluster.Wildcard).Partitions(), informer.Options[*topologyv1alpha1.Partition]{})
	go partitions.Run(ctx)
	framework.NoError(t, partitions.WaitForSync(ctx), "sync")
	framework.WantEqual(t, "objects of the same name", len(partitions.ListAll()), 2)

	err = admin.Cluster(logicalcluster.NewPath(a.ID)).Partitions().Delete(ctx, "same", metav1.DeleteOptions{})
	framework.NoError(t, err, "delete in a")
	_, err = admin.Cluster(logicalcluster.NewPath(b.ID)).Partitions().Patch(ctx, "same", types.ApplyPatchType,
		[]byte(`{apiVersion: topology.kcp.io/v1alpha1, kind: Partition, metadata: {name: same, labels: {in: b}}}`), metav1.PatchOptions{FieldManager: "test"})
	framework.NoError(t, err, "apply in b")
	framework.Eventually(t, "the informer has only b's object, changed", func() error {
		inB, ok := partitions.Get(informer.Key{Cluster: logicalcluster.Name(b.ID), Name: "same"})
		if all := partitions.ListAll(); len(all) != 1 || !ok || inB.Labels["in"] != "b" {
			return fmt.Errorf("it has %v", all)
		}
		return nil
	})
}
