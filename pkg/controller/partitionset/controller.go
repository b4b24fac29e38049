// Package partitionset gives each PartitionSet one Partition for each combination
// of label values that some shard has.
package partitionset

import (
	"context"
	"errors"
	"fmt"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/controller"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry/topology"
	"arbor.dev/arbor/pkg/shard"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/sdk/apis/conditions"
	topologyv1alpha1 "arbor.dev/arbor/sdk/apis/topology/v1alpha1"
)

// everywhere is the key that stands for all workspaces with a set.
const everywhere logicalcluster.Name = "*"

type reconciler struct {
	backend *store.Backend
	stores  *topology.Stores
	fleet   *shard.Fleet
	enqueue func(logicalcluster.Name)
	// planned is the shards' labels as last followed. Shards change far more often than these.
	planned map[string]map[string]string
}

// New makes the controller. Its keys are workspaces.
func New(backend *store.Backend, stores *topology.Stores, fleet *shard.Fleet) controller.Runner {
	r := &reconciler{backend: backend, stores: stores, fleet: fleet}
	return &controller.Controller[logicalcluster.Name]{
		Name: "partitionset",
		Feed: backend.Feed(),
		Triggers: []controller.Trigger[logicalcluster.Name]{
			{
				Resources: []schema.GroupResource{stores.PartitionSets.Location.GroupResource, stores.Partitions.Location.GroupResource},
				Handle:    func(change feed.Change, enqueue func(logicalcluster.Name)) { enqueue(change.Cluster) },
			},
			{Resources: shard.Resources, Handle: func(_ feed.Change, enqueue func(logicalcluster.Name)) { enqueue(everywhere) }},
		},
		Listen: func(enqueue func(logicalcluster.Name)) func() {
			r.enqueue, r.planned = enqueue, nil
			enqueue(everywhere)
			return func() {}
		},
		Reconcile: r.reconcile,
	}
}

func (r *reconciler) reconcile(ctx context.Context, cluster logicalcluster.Name) error {
	if cluster == everywhere {
		return r.followShards(ctx)
	}
	sets, err := r.stores.PartitionSets.List(ctx, cluster, "")
	if err != nil || len(sets) == 0 {
		return err
	}
	partitions, err := r.stores.Partitions.List(ctx, cluster, "")
	if err != nil {
		return err
	}
	var failures []error
	for _, set := range sets {
		if set.DeletionTimestamp == nil {
			failures = append(failures, r.reconcileSet(ctx, cluster, set, partitions))
		}
	}
	return errors.Join(failures...)
}

func (r *reconciler) followShards(ctx context.Context) error {
	shards, err := r.fleet.Shards(ctx)
	if err != nil {
		return err
	}
	current := map[string]map[string]string{}
	for _, s := range shards {
		current[s.Name] = s.Labels
	}
	if equality.Semantic.DeepEqual(current, r.planned) {
		return nil
	}
	err = r.backend.ScanKeys(ctx, []string{r.stores.PartitionSets.Location.Prefix()}, func(entry store.Entry) error {
		r.enqueue(entry.Cluster)
		return nil
	})
	if err == nil {
		r.planned = current
	}
	return err
}

func (r *reconciler) reconcileSet(ctx context.Context, cluster logicalcluster.Name, set *topologyv1alpha1.PartitionSet, all []*topologyv1alpha1.Partition) error {
	shards, err := r.fleet.Shards(ctx)
	if err != nil {
		return err
	}
	wanted, err := plan(set, shards)
	if err != nil {
		return err
	}
	count := len(wanted)
	taken, err := r.writePartitions(ctx, cluster, set, wanted, all)
	if err != nil {
		return err
	}
	_, err = r.stores.PartitionSets.Update(ctx, keyspace.Ref{Cluster: cluster, Name: set.Name}, func(set *topologyv1alpha1.PartitionSet) error {
		set.Status.Count = uint(count - len(taken))
		set.Status.Conditions.MarkTrue(topologyv1alpha1.PartitionSetValid)
		if len(taken) == 0 {
			set.Status.Conditions.MarkTrue(topologyv1alpha1.PartitionsReady)
		} else {
			set.Status.Conditions.MarkFalse(topologyv1alpha1.PartitionsReady, topologyv1alpha1.ErrorGeneratingPartitionsReason,
				conditions.ConditionSeverityError, fmt.Sprintf("the partitions %q exist and are not this set's; delete them", taken))
		}
		return nil
	})
	return err
}

// writePartitions empties wanted, and returns the names that others have taken.
func (r *reconciler) writePartitions(ctx context.Context, cluster logicalcluster.Name, set *topologyv1alpha1.PartitionSet,
	wanted map[string]*metav1.LabelSelector, all []*topologyv1alpha1.Partition) (taken []string, err error) {
	for _, partition := range all {
		ref := keyspace.Ref{Cluster: cluster, Name: partition.Name}
		selector, isWanted := wanted[partition.Name]
		delete(wanted, partition.Name)
		switch ours := metav1.IsControlledBy(partition, set); {
		case !ours && isWanted:
			taken = append(taken, partition.Name)
		case ours && !isWanted && partition.DeletionTimestamp == nil:
			err = r.stores.Partitions.Delete(ctx, ref, nil)
		case ours && isWanted && !equality.Semantic.DeepEqual(partition.Spec.Selector, selector):
			_, err = r.stores.Partitions.Update(ctx, ref, func(p *topologyv1alpha1.Partition) error {
				p.Spec.Selector = selector
				return nil
			})
		}
		if err != nil && !apierrors.IsNotFound(err) {
			return nil, err
		}
	}
	owner := metav1.NewControllerRef(set, topologyv1alpha1.SchemeGroupVersion.WithKind("PartitionSet"))
	for name, selector := range wanted {
		err := r.stores.Partitions.Ensure(ctx, cluster, &topologyv1alpha1.Partition{
			ObjectMeta: metav1.ObjectMeta{Name: name, OwnerReferences: []metav1.OwnerReference{*owner}},
			Spec:       topologyv1alpha1.PartitionSpec{Selector: selector},
		})
		if err != nil {
			return nil, err
		}
	}
	return taken, nil
}
