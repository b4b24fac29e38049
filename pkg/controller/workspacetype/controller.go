// Package workspacetype keeps the URLs of a type's initializer and terminator,
// one for each shard, in the type's status.
package workspacetype

import (
	"cmp"
	"context"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/controller"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/shard"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/virtual/lifecycle"
	"arbor.dev/arbor/pkg/workspacetype"
	"arbor.dev/arbor/sdk/apis/conditions"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

const workers = 4

// everyType is the key that has all types looked at again.
var everyType = keyspace.Ref{}

// Config is what the controller needs.
type Config struct {
	Backend *store.Backend
	Types   *registry.Store[*tenancyv1alpha1.WorkspaceType]
	Fleet   *shard.Fleet
}

// New makes the controller.
func New(config Config) controller.Runner {
	return &controller.Controller[keyspace.Ref]{
		Name:    "workspacetype",
		Feed:    config.Backend.Feed(),
		Workers: workers,
		Triggers: []controller.Trigger[keyspace.Ref]{{
			Resources: []schema.GroupResource{config.Types.Location.GroupResource},
			Handle:    func(change feed.Change, enqueue func(keyspace.Ref)) { enqueue(change.Ref) },
		}, {
			Resources: shard.Resources,
			Handle:    func(_ feed.Change, enqueue func(keyspace.Ref)) { enqueue(everyType) },
		}},
		Resume: func(_ context.Context, enqueue func(keyspace.Ref)) error {
			enqueue(everyType)
			return nil
		},
		Reconcile: config.reconcile,
	}
}

// reconcile may race with itself through everyType. Each write brings on another
// pass over its type, which has the last word.
func (c Config) reconcile(ctx context.Context, ref keyspace.Ref) error {
	shards, err := c.Fleet.Shards(ctx)
	if err != nil {
		return err
	}
	if ref != everyType {
		return c.publish(ctx, ref, shards)
	}
	return c.Backend.ScanKeys(ctx, []string{c.Types.Location.Prefix()}, func(entry store.Entry) error {
		if err := c.publish(ctx, entry.Ref, shards); err != nil && !c.Types.Damaged(ctx, entry.Ref) {
			return err
		}
		return nil
	})
}

func (c Config) publish(ctx context.Context, ref keyspace.Ref, shards []*corev1alpha1.Shard) error {
	id := (&workspacetype.Type{Cluster: ref.Cluster, Reference: workspacetype.Reference{Name: tenancyv1alpha1.WorkspaceTypeName(ref.Name)}}).ID()
	_, err := c.Types.Update(ctx, ref, func(t *tenancyv1alpha1.WorkspaceType) error {
		status := &t.Status
		status.VirtualWorkspaces = nil
		for _, stage := range lifecycle.Stages {
			if !stage.Wanted(&t.Spec) {
				continue
			}
			for _, s := range shards {
				url := stage.URL(cmp.Or(s.Spec.VirtualWorkspaceURL, s.Spec.BaseURL), id)
				status.VirtualWorkspaces = append(status.VirtualWorkspaces, tenancyv1alpha1.VirtualWorkspace{URL: url, Type: stage.Type})
			}
		}
		status.Conditions.MarkTrue(conditions.ReadyCondition)
		status.Conditions.MarkTrue(tenancyv1alpha1.WorkspaceTypeVirtualWorkspaceURLsReady)
		return nil
	})
	if apierrors.IsNotFound(err) {
		return nil
	}
	return err
}
