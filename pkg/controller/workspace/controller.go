// Package workspace gives each Workspace a logical cluster, shows that
// cluster's state in the Workspace, and keeps the Workspace until the cluster is gone.
package workspace

import (
	"context"
	"strconv"
	"sync"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/util/sets"

	"arbor.dev/arbor/pkg/admission/workspace"
	"arbor.dev/arbor/pkg/controller"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/tree"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

// Most of a worker's time is spent waiting for etcd, which commits concurrent writes together.
const workers = 16

// Config is what the controller needs.
type Config struct {
	Feed       *feed.Feed
	Tree       *tree.Tree
	Workspaces *registry.Store[*tenancyv1alpha1.Workspace]
	Clusters   *registry.Store[*corev1alpha1.LogicalCluster]
	Placer     workspace.Placer
}

type reconciler struct {
	Config

	mu sync.Mutex
	// unplaced are the workspaces to look at again when a shard changes.
	unplaced sets.Set[keyspace.Ref]
}

// New makes the controller.
func New(config Config) controller.Runner {
	r := &reconciler{Config: config, unplaced: sets.New[keyspace.Ref]()}
	return &controller.Controller[keyspace.Ref]{
		Name:    "workspace",
		Feed:    config.Feed,
		Workers: workers,
		Triggers: []controller.Trigger[keyspace.Ref]{
			{Resources: []schema.GroupResource{config.Workspaces.Location.GroupResource}, Handle: onWorkspace},
			{Resources: []schema.GroupResource{config.Clusters.Location.GroupResource}, Handle: r.onCluster},
			{Resources: []schema.GroupResource{corev1alpha1.Resource("shards")}, Handle: r.onShard},
		},
		Resume:    r.resume,
		Reconcile: r.reconcile,
	}
}

func onWorkspace(change feed.Change, enqueue func(keyspace.Ref)) { enqueue(change.Ref) }

func (r *reconciler) onCluster(change feed.Change, enqueue func(keyspace.Ref)) {
	lc, err := r.Clusters.Decode(context.Background(), change.Key, change.Revision, change.Latest())
	if err == nil && lc.Spec.Owner != nil && (lc.Status.Phase != corev1alpha1.LogicalClusterPhaseScheduling || change.Deleted()) {
		enqueue(keyspace.Ref{Cluster: logicalcluster.Name(lc.Spec.Owner.Cluster), Name: lc.Spec.Owner.Name})
	}
}

func (r *reconciler) onShard(_ feed.Change, enqueue func(keyspace.Ref)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for ref := range r.unplaced {
		enqueue(ref)
	}
}

func (r *reconciler) setUnplaced(ref keyspace.Ref, unplaced bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if unplaced {
		r.unplaced.Insert(ref)
	} else {
		r.unplaced.Delete(ref)
	}
}

func (r *reconciler) resume(ctx context.Context, enqueue func(keyspace.Ref)) error {
	return r.Workspaces.Each(ctx, func(ref keyspace.Ref, ws *tenancyv1alpha1.Workspace) {
		cluster := r.Tree.Get(logicalcluster.Name(ws.Spec.Cluster))
		written, _ := strconv.ParseInt(ws.ResourceVersion, 10, 64)
		if ws.DeletionTimestamp != nil || ws.Status.Phase != corev1alpha1.LogicalClusterPhaseReady || cluster == nil || cluster.Revision > written {
			enqueue(ref)
		}
	})
}
