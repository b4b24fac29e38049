// Package shard knows the installation's shards, and chooses among them.
package shard

import (
	"context"
	"fmt"
	"maps"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/tree"
	"arbor.dev/arbor/sdk/apis/conditions"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

// Fleet is the shards, as one of them sees them.
type Fleet struct {
	Self   string
	Shards *registry.Store[*corev1alpha1.Shard]
}

// Register writes this shard's Shard object.
func (f *Fleet) Register(ctx context.Context, spec corev1alpha1.ShardSpec, shardLabels map[string]string) error {
	if err := f.Shards.Ensure(ctx, tree.Root, &corev1alpha1.Shard{ObjectMeta: metav1.ObjectMeta{Name: f.Self}, Spec: spec}); err != nil {
		return err
	}
	_, err := f.Shards.Update(ctx, keyspace.Ref{Cluster: tree.Root, Name: f.Self}, func(s *corev1alpha1.Shard) error {
		s.Spec = spec
		maps.Copy(s.Labels, shardLabels)
		s.Status.Conditions.MarkTrue(conditions.ReadyCondition)
		return nil
	})
	return err
}

// Place implements workspace.Placer.
func (f *Fleet) Place(ctx context.Context, location *tenancyv1alpha1.WorkspaceLocation) (string, error) {
	if location == nil || location.Selector == nil {
		return f.Self, nil
	}
	selector, err := metav1.LabelSelectorAsSelector(location.Selector)
	if err != nil {
		return "", err
	}
	self, err := f.Shards.Get(ctx, keyspace.Ref{Cluster: tree.Root, Name: f.Self})
	if err != nil {
		return "", apierrors.NewInternalError(err)
	}
	if !selector.Matches(labels.Set(self.Labels)) {
		return "", fmt.Errorf("no shard matches the selector %q", selector)
	}
	return f.Self, nil
}
