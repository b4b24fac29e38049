// Package workspace gives each Workspace a logical cluster, shows that
// cluster's state in the Workspace, and keeps the Workspace until the cluster is gone.
package workspace

import (
	"context"
	"strconv"
	"sync"
	"time"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/util/wait"

	"arbor.dev/arbor/pkg/admission/workspace"
	"arbor.dev/arbor/pkg/controller"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/replica"
	"arbor.dev/arbor/pkg/shard"
	"arbor.dev/arbor/pkg/tree"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

const (
	// Most of a worker's time is spent waiting for etcd, which commits concurrent writes together.
	workers = 16
	// placementInterval paces new tries for unplaced workspaces. A shard's load can fall with no other sign.
	placementInterval = 3 * time.Second
	// nowhere is the shard of a workspace that is not placed.
	nowhere = ""
)

// Config is what the controller needs.
type Config struct {
	*Bridge
	Feed   *feed.Feed
	Tree   *tree.Tree
	Copies *replica.Copier
	Placer workspace.Placer
}

type reconciler struct {
	Config
	enqueue func(keyspace.Ref)
	// addresses has each shard's external URL as followShards last saw it.
	addresses map[string]string

	mu sync.Mutex
	// waiting has the shard of each workspace that is unplaced, or unsettled on
	// another shard. They get another look when news from there may have been lost.
	waiting map[keyspace.Ref]string
}

// New makes the controller.
func New(config Config) controller.Runner {
	r := &reconciler{Config: config, waiting: map[keyspace.Ref]string{}}
	return &controller.Controller[keyspace.Ref]{
		Name:    "workspace",
		Feed:    config.Feed,
		Workers: workers,
		Triggers: []controller.Trigger[keyspace.Ref]{
			{Resources: []schema.GroupResource{config.Workspaces.Location.GroupResource}, Handle: onWorkspace},
			{Resources: []schema.GroupResource{config.Clusters.Location.GroupResource}, Handle: r.onCluster},
			{Resources: shard.Resources, Handle: r.onShard},
		},
		Listen:    r.listen,
		Resume:    r.resume,
		Reconcile: r.reconcile,
	}
}

func onWorkspace(change feed.Change, enqueue func(keyspace.Ref)) { enqueue(change.Ref) }

func (r *reconciler) onCluster(change feed.Change, enqueue func(keyspace.Ref)) {
	if shard, ref, ok := r.ownerOf(change); ok && shard == r.Fleet.Self {
		enqueue(ref)
	}
}

func (r *reconciler) onShard(change feed.Change, enqueue func(keyspace.Ref)) {
	enqueue(allWorkspaces)
	r.wake(nowhere, enqueue)
	if change.Deleted() {
		r.wake(change.Name, enqueue)
	}
}

func (r *reconciler) listen(enqueue func(keyspace.Ref)) (cancel func()) {
	r.enqueue, r.addresses = enqueue, nil
	enqueue(allWorkspaces)
	ctx, stopTicking := context.WithCancel(context.Background())
	go wait.UntilWithContext(ctx, func(context.Context) { r.wake(nowhere, enqueue) }, placementInterval)
	stopPeers := r.Peers.OnUp(func(shard string) {
		r.wake(nowhere, enqueue)
		r.wake(shard, enqueue)
	})
	stopNews := r.Copies.Listen(func(shard string, refs []keyspace.Ref, reset bool) {
		for _, ref := range refs {
			enqueue(ref)
		}
		if reset {
			r.wake(shard, enqueue)
		}
	})
	return func() {
		stopTicking()
		stopPeers()
		stopNews()
	}
}

func (r *reconciler) wake(shard string, enqueue func(keyspace.Ref)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for ref, at := range r.waiting {
		if at == shard {
			enqueue(ref)
		}
	}
}

// setWaiting notes what a Workspace waits for; ws is nil if it is gone.
func (r *reconciler) setWaiting(ref keyspace.Ref, ws *tenancyv1alpha1.Workspace, member *corev1alpha1.Shard) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if ws == nil || (settled(ws) && isCurrent(ws, member)) || ws.Annotations[shardKey] == r.Fleet.Self {
		delete(r.waiting, ref)
	} else {
		r.waiting[ref] = ws.Annotations[shardKey]
	}
}

func settled(ws *tenancyv1alpha1.Workspace) bool {
	return ws.DeletionTimestamp == nil && ws.Status.Phase == corev1alpha1.LogicalClusterPhaseReady
}

func (r *reconciler) resume(ctx context.Context, enqueue func(keyspace.Ref)) error {
	return r.Workspaces.Each(ctx, func(ref keyspace.Ref, ws *tenancyv1alpha1.Workspace) {
		cluster := r.Tree.Get(logicalcluster.Name(ws.Spec.Cluster))
		written, _ := strconv.ParseInt(ws.ResourceVersion, 10, 64)
		outdated := ws.Annotations[shardKey] == r.Fleet.Self && (cluster == nil || cluster.Revision > written)
		if outdated || !settled(ws) {
			enqueue(ref)
		}
	})
}
