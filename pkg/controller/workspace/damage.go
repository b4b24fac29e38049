package workspace

import (
	"context"
	"fmt"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/utils/ptr"

	"arbor.dev/arbor/pkg/admission/owned"
	"arbor.dev/arbor/pkg/registry/tenancy"
	"arbor.dev/arbor/pkg/shard/peer"
	"arbor.dev/arbor/pkg/tree"
	"arbor.dev/arbor/sdk/apis/conditions"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

// reasonDamaged is that of an error, and of a condition, for a LogicalCluster that cannot be decoded.
const reasonDamaged = "LogicalClusterDamaged"

var condemnCall = peer.Method[newClusterRequest, struct{}]{Name: "condemn-cluster"}

func newDamagedError(name logicalcluster.Name) error {
	err := apierrors.NewInternalError(fmt.Errorf("the LogicalCluster of %s cannot be decoded", name))
	err.ErrStatus.Reason = reasonDamaged
	return err
}

func isDamaged(err error) bool { return apierrors.ReasonForError(err) == reasonDamaged }

// handleDamage says what is wrong or, once the Workspace is deleted, gives the cluster a new
// record, with which it is emptied like any other. Its terminators do not run.
func (j job) handleDamage(ctx context.Context, shard string, name logicalcluster.Name) error {
	if j.ws.DeletionTimestamp == nil {
		return j.update(ctx, func(ws *tenancyv1alpha1.Workspace) {
			tenancy.SetPhase(ws, corev1alpha1.LogicalClusterPhaseUnavailable)
			ws.Status.Conditions.MarkFalse(tenancyv1alpha1.WorkspaceInitialized, reasonDamaged, conditions.ConditionSeverityError,
				"the workspace's LogicalCluster cannot be decoded; restore its shard from a backup, or delete the workspace")
		})
	}
	parent := j.Tree.Get(j.ref.Cluster)
	if parent == nil {
		return fmt.Errorf("the parent %s is not in the tree", j.ref.Cluster)
	}
	lc, err := newCluster(j.ws, parent)
	if err != nil {
		return err
	}
	_, err = on(ctx, j.Bridge, shard, condemnCall, j.condemnHere, newClusterRequest{Name: name, Cluster: lc})
	return err
}

func (b *Bridge) condemnHere(ctx context.Context, caller string, request newClusterRequest) (struct{}, error) {
	lc := request.Cluster
	if lc == nil || lc.Spec.Owner == nil || lc.Annotations[owned.ParentShardAnnotation] != caller || !tree.IsID(request.Name) {
		return struct{}{}, apierrors.NewBadRequest("a shard can condemn only clusters of its own Workspaces")
	}
	lc.DeletionTimestamp, lc.DeletionGracePeriodSeconds = ptr.To(metav1.Now()), ptr.To[int64](0)
	lc.Status = corev1alpha1.LogicalClusterStatus{Phase: corev1alpha1.LogicalClusterPhaseDeleting}
	return struct{}{}, b.Clusters.ReplaceDamaged(ctx, tree.RefOf(request.Name), lc)
}
