package workspace

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/pkg/admission/owned"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry/tenancy"
	"arbor.dev/arbor/pkg/tree"
	"arbor.dev/arbor/sdk/apis/conditions"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

const (
	shardKey = corev1alpha1.LogicalClusterShardAnnotationKey
	ownerKey = tenancyv1alpha1.ExperimentalWorkspaceOwnerAnnotationKey

	reasonShardDown = "ShardUnavailable"
)

// job is one pass over one Workspace. Each pass takes at most one step; the
// change that it makes brings on the next.
type job struct {
	*reconciler
	ref keyspace.Ref
	ws  *tenancyv1alpha1.Workspace
}

func (r *reconciler) reconcile(ctx context.Context, ref keyspace.Ref) error {
	if ref == allWorkspaces {
		return r.followShards(ctx)
	}
	ws, err := r.Workspaces.Get(ctx, ref)
	if apierrors.IsNotFound(err) {
		r.setWaiting(ref, nil, nil)
		return nil
	} else if err != nil {
		return err
	}
	member, err := r.Fleet.Get(ctx, ws.Annotations[shardKey])
	if err != nil {
		return err
	}
	r.setWaiting(ref, ws, member)
	j := job{r, ref, ws}
	if err = j.run(ctx, member); apierrors.IsServiceUnavailable(err) {
		if err := j.update(ctx, markWaiting); err != nil {
			return err
		}
	}
	return err
}

func (j job) run(ctx context.Context, member *corev1alpha1.Shard) (err error) {
	shard, name := j.ws.Annotations[shardKey], logicalcluster.Name(j.ws.Annotations[owned.ClusterAnnotation])
	// A shard that was removed held no clusters.
	var lc *corev1alpha1.LogicalCluster
	if member != nil {
		if lc, err = on(ctx, j.Bridge, shard, getCall, j.getHere, name); isDamaged(err) {
			return j.handleDamage(ctx, shard, name)
		} else if err != nil {
			return err
		}
	}
	switch deleted := j.ws.DeletionTimestamp != nil; {
	case lc == nil && deleted:
		return j.release(ctx)
	case lc == nil && j.ws.Spec.Cluster != "":
		return j.update(ctx, markLost)
	case member == nil:
		return j.place(ctx)
	case lc == nil:
		return j.createCluster(ctx, shard, name)
	case deleted && lc.DeletionTimestamp == nil:
		_, err := on(ctx, j.Bridge, shard, deleteCall, j.deleteHere, name)
		return err
	case lc.Status.Phase == corev1alpha1.LogicalClusterPhaseScheduling:
		return nil
	default:
		return j.update(ctx, func(ws *tenancyv1alpha1.Workspace) { mirror(ws, name, lc) })
	}
}

// update writes an edit, if it changes anything and the Workspace is still the one that was read.
func (j job) update(ctx context.Context, edit func(*tenancyv1alpha1.Workspace)) error {
	edited := j.ws.DeepCopy()
	if edit(edited); equality.Semantic.DeepEqual(edited, j.ws) {
		return nil
	}
	_, err := j.Workspaces.Update(ctx, j.ref, func(ws *tenancyv1alpha1.Workspace) error {
		if ws.ResourceVersion == j.ws.ResourceVersion {
			edited.DeepCopyInto(ws)
		}
		return nil
	})
	return err
}

func (j job) release(ctx context.Context) error {
	return j.update(ctx, func(ws *tenancyv1alpha1.Workspace) { owned.Release(&ws.ObjectMeta) })
}

// place records the shard before anything is made there, so that no crash
// leaves a cluster on two.
func (j job) place(ctx context.Context) error {
	shard, err := j.Placer.Place(ctx, j.ws.Spec.Location)
	if apierrors.IsInternalError(err) {
		return err
	}
	return j.update(ctx, func(ws *tenancyv1alpha1.Workspace) {
		if err != nil {
			delete(ws.Annotations, shardKey)
			ws.Status.Conditions.MarkFalse(tenancyv1alpha1.WorkspaceScheduled, tenancyv1alpha1.WorkspaceReasonUnschedulable, conditions.ConditionSeverityError, err.Error())
			return
		}
		metav1.SetMetaDataAnnotation(&ws.ObjectMeta, shardKey, shard)
		ws.Status.Conditions.MarkTrue(tenancyv1alpha1.WorkspaceScheduled)
	})
}

func (j job) createCluster(ctx context.Context, shard string, name logicalcluster.Name) error {
	parent := j.Tree.Get(j.ref.Cluster)
	if parent == nil {
		return fmt.Errorf("the parent %s is not in the tree", j.ref.Cluster)
	}
	lc, err := newCluster(j.ws, parent)
	if err != nil {
		return err
	}
	_, err = on(ctx, j.Bridge, shard, createCall, j.createHere, newClusterRequest{Name: name, Cluster: lc})
	return err
}

func newCluster(ws *tenancyv1alpha1.Workspace, parent *tree.Cluster) (*corev1alpha1.LogicalCluster, error) {
	const typeKey = tenancyv1alpha1.LogicalClusterTypeAnnotationKey
	lc := &corev1alpha1.LogicalCluster{
		ObjectMeta: metav1.ObjectMeta{
			Name: corev1alpha1.LogicalClusterName,
			Annotations: map[string]string{
				corev1alpha1.LogicalClusterPathAnnotationKey: parent.Path.Join(ws.Name).String(),
				shardKey:                    ws.Annotations[shardKey],
				owned.ParentShardAnnotation: parent.Shard,
				typeKey:                     ws.Annotations[typeKey],
			},
		},
		Spec: corev1alpha1.LogicalClusterSpec{
			Owner: &corev1alpha1.LogicalClusterOwner{
				APIVersion: tenancyv1alpha1.SchemeGroupVersion.String(), Resource: "workspaces", Name: ws.Name, Cluster: parent.Name.String(), UID: ws.UID,
			},
			Initializers: ws.Status.Initializers,
			Terminators:  ws.Status.Terminators,
		},
		Status: corev1alpha1.LogicalClusterStatus{
			Phase: corev1alpha1.LogicalClusterPhaseScheduling, Initializers: ws.Status.Initializers, Terminators: ws.Status.Terminators,
		},
	}
	owned.Hold(&lc.ObjectMeta)
	if ids := ws.Annotations[owned.TypeClustersAnnotation]; ids != "" {
		lc.Annotations[owned.TypeClustersAnnotation] = ids
	}
	if required := ws.Annotations[corev1alpha1.RequiredGroupsAnnotationKey]; required != "" {
		lc.Annotations[corev1alpha1.RequiredGroupsAnnotationKey], lc.Annotations[owned.FixedGroupsAnnotation] = required, "true"
	}
	if creator, ok := ws.Annotations[ownerKey]; ok {
		if err := json.Unmarshal([]byte(creator), &lc.Spec.CreatedBy); err != nil {
			return nil, fmt.Errorf("annotation %s: %w", ownerKey, err)
		}
	}
	return lc, nil
}

func mirror(ws *tenancyv1alpha1.Workspace, name logicalcluster.Name, lc *corev1alpha1.LogicalCluster) {
	ws.Spec.Cluster, ws.Spec.URL = name.String(), lc.Status.URL
	ws.Status.Initializers, ws.Status.Terminators = lc.Status.Initializers, lc.Status.Terminators

	ws.Status.Conditions.MarkTrue(tenancyv1alpha1.WorkspaceScheduled)
	ws.Status.Conditions = append(conditions.Conditions{*ws.Status.Conditions.Get(tenancyv1alpha1.WorkspaceScheduled)}, lc.Status.Conditions...)

	phase := lc.Status.Phase
	if ws.DeletionTimestamp != nil && phase != corev1alpha1.LogicalClusterPhaseDeleting {
		phase = corev1alpha1.LogicalClusterPhaseTerminating
	}
	tenancy.SetPhase(ws, phase)

	// The cluster has the whole record now; readers of the parent need only the name.
	if creator := lc.Spec.CreatedBy; creator != nil {
		if record, err := json.Marshal(corev1alpha1.OwnerUserInfo{Username: creator.Username}); err == nil {
			ws.Annotations[ownerKey] = string(record)
		}
	}
}

// markWaiting says why a creation or a deletion does not move.
func markWaiting(ws *tenancyv1alpha1.Workspace) {
	message := fmt.Sprintf("waiting for shard %s, which is down", ws.Annotations[shardKey])
	switch {
	case ws.DeletionTimestamp != nil:
		ws.Status.Conditions.MarkFalse(tenancyv1alpha1.WorkspaceContentDeleted, reasonShardDown, conditions.ConditionSeverityWarning, message)
	case ws.Spec.Cluster == "":
		ws.Status.Conditions.MarkFalse(tenancyv1alpha1.WorkspaceScheduled, reasonShardDown, conditions.ConditionSeverityWarning, message)
	}
}

// markLost is for a cluster that has vanished, as after a restore of its shard
// from an older backup. An empty one in its place would hide the loss.
func markLost(ws *tenancyv1alpha1.Workspace) {
	tenancy.SetPhase(ws, corev1alpha1.LogicalClusterPhaseUnavailable)
	ws.Status.Conditions.MarkFalse(tenancyv1alpha1.WorkspaceInitialized, tenancyv1alpha1.WorkspaceInitializedWorkspaceDisappeared,
		conditions.ConditionSeverityError, "the workspace's logical cluster is gone from its shard; restore the shard, or delete the workspace")
}
