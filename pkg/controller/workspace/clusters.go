package workspace

import (
	"context"
	"fmt"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"arbor.dev/arbor/pkg/admission/owned"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/replica"
	"arbor.dev/arbor/pkg/shard"
	"arbor.dev/arbor/pkg/shard/peer"
	"arbor.dev/arbor/pkg/tree"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

type newClusterRequest struct {
	Name    logicalcluster.Name          `json:"name"`
	Cluster *corev1alpha1.LogicalCluster `json:"cluster"`
}

var (
	getCall    = peer.Method[logicalcluster.Name, *corev1alpha1.LogicalCluster]{Name: "get-cluster"}
	createCall = peer.Method[newClusterRequest, struct{}]{Name: "create-cluster"}
	deleteCall = peer.Method[logicalcluster.Name, struct{}]{Name: "delete-cluster"}
	vouchCall  = peer.Method[corev1alpha1.LogicalClusterOwner, bool]{Name: "vouch"}
)

// Bridge joins Workspaces to their logical clusters, on whichever shards the two are.
type Bridge struct {
	Fleet      *shard.Fleet
	Peers      *peer.Set
	Workspaces *registry.Store[*tenancyv1alpha1.Workspace]
	Clusters   *registry.Store[*corev1alpha1.LogicalCluster]
}

// Serve answers other shards, and tells them when a cluster here, whose Workspace
// they hold, has changed. Every replica does so, elected or not.
func (b *Bridge) Serve(changes *feed.Feed, publisher *replica.Publisher) {
	getCall.Serve(b.Peers, b.getHere)
	createCall.Serve(b.Peers, b.createHere)
	deleteCall.Serve(b.Peers, b.deleteHere)
	condemnCall.Serve(b.Peers, b.condemnHere)
	vouchCall.Serve(b.Peers, b.vouchHere)
	changes.Subscribe(func(change feed.Change) {
		if len(b.Peers.All()) == 0 {
			return
		}
		if shard, ref, ok := b.ownerOf(change); ok && shard != b.Fleet.Self {
			publisher.Tell(shard, ref, change.Revision)
		}
	}, b.Clusters.Location.GroupResource)
}

// ownerOf returns the Workspace that has to hear of a change to a cluster, and its shard.
func (b *Bridge) ownerOf(change feed.Change) (string, keyspace.Ref, bool) {
	lc, err := b.Clusters.Decode(context.Background(), change.Key, change.Revision, change.Latest())
	if err != nil && change.Previous != nil {
		// The Workspace has to hear that the record is damaged.
		lc, err = b.Clusters.Decode(context.Background(), change.Key, change.Revision, change.Previous)
	}
	if err != nil || lc.Spec.Owner == nil || (lc.Status.Phase == corev1alpha1.LogicalClusterPhaseScheduling && !change.Deleted()) {
		return "", keyspace.Ref{}, false
	}
	return lc.Annotations[owned.ParentShardAnnotation], refOf(*lc.Spec.Owner), true
}

func refOf(owner corev1alpha1.LogicalClusterOwner) keyspace.Ref {
	return keyspace.Ref{Cluster: logicalcluster.Name(owner.Cluster), Name: owner.Name}
}

// Vouch reports whether a cluster's Workspace still wants it. A request to create
// a cluster can arrive after its sender has given up and let the Workspace go.
func (b *Bridge) Vouch(ctx context.Context, lc *corev1alpha1.LogicalCluster) (bool, error) {
	return on(ctx, b, lc.Annotations[owned.ParentShardAnnotation], vouchCall, b.vouchHere, *lc.Spec.Owner)
}

// on makes a call or, if it is for this shard, what that call would do here.
func on[Request, Answer any](ctx context.Context, b *Bridge, shard string, method peer.Method[Request, Answer],
	here func(context.Context, string, Request) (Answer, error), request Request) (Answer, error) {
	if shard == b.Fleet.Self {
		return here(ctx, shard, request)
	}
	return method.Call(ctx, b.Peers, shard, request)
}

// getHere returns nil for a cluster that does not exist. That answer lets a
// Workspace go, so it is no error, which something between the shards could also give.
func (b *Bridge) getHere(ctx context.Context, _ string, name logicalcluster.Name) (*corev1alpha1.LogicalCluster, error) {
	lc, err := b.Clusters.Get(ctx, tree.RefOf(name))
	if apierrors.IsNotFound(err) {
		return nil, nil
	}
	if err != nil && b.Clusters.Damaged(ctx, tree.RefOf(name)) {
		return nil, newDamagedError(name)
	}
	return lc, err
}

func (b *Bridge) createHere(ctx context.Context, caller string, request newClusterRequest) (struct{}, error) {
	lc := request.Cluster
	if lc == nil || lc.Spec.Owner == nil || lc.Annotations[owned.ParentShardAnnotation] != caller || !tree.IsID(request.Name) {
		return struct{}{}, apierrors.NewBadRequest("a shard can create only clusters of its own Workspaces")
	}
	return struct{}{}, b.Clusters.Ensure(ctx, request.Name, lc)
}

func (b *Bridge) deleteHere(ctx context.Context, caller string, name logicalcluster.Name) (struct{}, error) {
	lc, err := b.getHere(ctx, caller, name)
	if lc == nil {
		return struct{}{}, err
	}
	if lc.Annotations[owned.ParentShardAnnotation] != caller {
		return struct{}{}, apierrors.NewBadRequest(fmt.Sprintf("the Workspace of cluster %s is not on shard %s", name, caller))
	}
	return struct{}{}, b.Clusters.Delete(ctx, tree.RefOf(name), nil)
}

func (b *Bridge) vouchHere(ctx context.Context, _ string, owner corev1alpha1.LogicalClusterOwner) (bool, error) {
	ws, err := b.Workspaces.Get(ctx, refOf(owner))
	if apierrors.IsNotFound(err) {
		return false, nil
	}
	return err == nil && wants(ws, owner), err
}

// wants is false from the deletion on: the controller may have just found no
// cluster, and be about to let the Workspace go.
func wants(ws *tenancyv1alpha1.Workspace, owner corev1alpha1.LogicalClusterOwner) bool {
	return ws.UID == owner.UID && ws.DeletionTimestamp == nil
}
