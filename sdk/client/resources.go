package client

import (
	"context"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/watch"
	"k8s.io/client-go/gentype"

	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
	topologyv1alpha1 "arbor.dev/arbor/sdk/apis/topology/v1alpha1"
)

// Resource has the verbs of client-go's typed clients, for objects T and lists L.
// For server-side apply, call Patch with [types.ApplyPatchType].
type Resource[T, L runtime.Object] interface {
	Get(ctx context.Context, name string, opts metav1.GetOptions) (T, error)
	List(ctx context.Context, opts metav1.ListOptions) (L, error)
	Watch(ctx context.Context, opts metav1.ListOptions) (watch.Interface, error)
	Create(ctx context.Context, obj T, opts metav1.CreateOptions) (T, error)
	Update(ctx context.Context, obj T, opts metav1.UpdateOptions) (T, error)
	Patch(ctx context.Context, name string, pt types.PatchType, data []byte, opts metav1.PatchOptions, subresources ...string) (T, error)
	Delete(ctx context.Context, name string, opts metav1.DeleteOptions) error
	DeleteCollection(ctx context.Context, opts metav1.DeleteOptions, listOpts metav1.ListOptions) error
}

// ResourceWithStatus is a [Resource] that has a status subresource.
type ResourceWithStatus[T, L runtime.Object] interface {
	Resource[T, L]
	UpdateStatus(ctx context.Context, obj T, opts metav1.UpdateOptions) (T, error)
}

// Workspaces returns the client for the workspace's children.
func (c Cluster) Workspaces() ResourceWithStatus[*tenancyv1alpha1.Workspace, *tenancyv1alpha1.WorkspaceList] {
	return resource[tenancyv1alpha1.Workspace, tenancyv1alpha1.WorkspaceList](c, tenancyv1alpha1.SchemeGroupVersion, "workspaces")
}

// WorkspaceTypes returns the client for the types that the workspace defines.
func (c Cluster) WorkspaceTypes() ResourceWithStatus[*tenancyv1alpha1.WorkspaceType, *tenancyv1alpha1.WorkspaceTypeList] {
	return resource[tenancyv1alpha1.WorkspaceType, tenancyv1alpha1.WorkspaceTypeList](c, tenancyv1alpha1.SchemeGroupVersion, "workspacetypes")
}

// LogicalClusters returns the client for the workspace's own LogicalCluster.
func (c Cluster) LogicalClusters() ResourceWithStatus[*corev1alpha1.LogicalCluster, *corev1alpha1.LogicalClusterList] {
	return resource[corev1alpha1.LogicalCluster, corev1alpha1.LogicalClusterList](c, corev1alpha1.SchemeGroupVersion, "logicalclusters")
}

// Shards returns the client for Shards, which only the root workspace has.
func (c Cluster) Shards() ResourceWithStatus[*corev1alpha1.Shard, *corev1alpha1.ShardList] {
	return resource[corev1alpha1.Shard, corev1alpha1.ShardList](c, corev1alpha1.SchemeGroupVersion, "shards")
}

// Partitions returns the client for the workspace's Partitions.
func (c Cluster) Partitions() Resource[*topologyv1alpha1.Partition, *topologyv1alpha1.PartitionList] {
	return resource[topologyv1alpha1.Partition, topologyv1alpha1.PartitionList](c, topologyv1alpha1.SchemeGroupVersion, "partitions")
}

// PartitionSets returns the client for the workspace's PartitionSets.
func (c Cluster) PartitionSets() ResourceWithStatus[*topologyv1alpha1.PartitionSet, *topologyv1alpha1.PartitionSetList] {
	return resource[topologyv1alpha1.PartitionSet, topologyv1alpha1.PartitionSetList](c, topologyv1alpha1.SchemeGroupVersion, "partitionsets")
}

type objectPointer[T any] interface {
	*T
	runtime.Object
	metav1.Object
}

type listPointer[L any] interface {
	*L
	runtime.Object
}

func resource[T, L any, PT objectPointer[T], PL listPointer[L]](c Cluster, version schema.GroupVersion, plural string) ResourceWithStatus[PT, PL] {
	return gentype.NewClientWithList(plural, c.restClient(version), parameters, metav1.NamespaceNone,
		func() PT { return new(T) }, func() PL { return new(L) })
}
