// Package shardstatus writes what the root shard's heartbeats find into the Shard objects.
package shardstatus

import (
	"context"
	"strconv"
	"time"

	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/klog/v2"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/shard"
	"arbor.dev/arbor/pkg/shard/peer"
	"arbor.dev/arbor/pkg/tree"
	"arbor.dev/arbor/sdk/apis/conditions"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

// interval paces the writes: counts change with every workspace, and each write
// is copied to every shard.
const interval = time.Second

// Controller is a controller.Runner for the root shard.
type Controller struct {
	Fleet  *shard.Fleet
	Peers  *peer.Set
	Shards *registry.Store[*corev1alpha1.Shard]
}

// Run implements controller.Runner.
func (c *Controller) Run(ctx context.Context) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	cameUp := make(chan struct{}, 1)
	defer c.Peers.OnUp(func(string) {
		select {
		case cameUp <- struct{}{}:
		default:
		}
	})()
	for {
		if err := c.Report(ctx); err != nil && ctx.Err() == nil {
			klog.FromContext(ctx).Error(err, "Reporting the shards' health failed, will retry")
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		case <-cameUp:
		}
	}
}

// Report updates each Shard that is out of date.
func (c *Controller) Report(ctx context.Context) error {
	shards, err := c.Fleet.Shards(ctx)
	if err != nil {
		return err
	}
	for _, s := range shards {
		status, wanted := c.Peers.Status(s.Name), s.DeepCopy()
		if describe(wanted, status); equality.Semantic.DeepEqual(wanted, s) {
			continue
		}
		_, err := c.Shards.Update(ctx, keyspace.Ref{Cluster: tree.Root, Name: s.Name}, func(s *corev1alpha1.Shard) error {
			describe(s, status)
			return nil
		})
		if err != nil && !apierrors.IsNotFound(err) {
			return err
		}
	}
	return nil
}

func describe(s *corev1alpha1.Shard, status peer.Status) {
	switch {
	case !s.Joined():
	case status.Up:
		s.Status.Conditions.MarkTrue(conditions.ReadyCondition)
		s.Annotations[corev1alpha1.ShardWorkspacesAnnotationKey] = strconv.Itoa(status.Workspaces)
	case status.Err != nil:
		// The first cause stays; later ones differ in little more than a port.
		if ready := s.Status.Conditions.Get(conditions.ReadyCondition); ready == nil || s.Status.Conditions.IsTrue(conditions.ReadyCondition) {
			s.Status.Conditions.MarkFalse(conditions.ReadyCondition, "Unreachable", conditions.ConditionSeverityError,
				"the root shard gets no heartbeat from "+s.Spec.BaseURL+": "+status.Err.Error())
		}
	}
}
