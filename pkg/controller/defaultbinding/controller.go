// Package defaultbinding binds a WorkspaceType's defaultAPIBindings in its
// workspaces: before they are Ready and, under the lifecycle Maintain, ever after.
package defaultbinding

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/kcp-dev/logicalcluster/v3"
	rbacv1 "k8s.io/api/rbac/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/controller"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/sharing"
	"arbor.dev/arbor/pkg/tree"
	"arbor.dev/arbor/pkg/workspacetype"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

// Most of a worker's time is spent waiting for etcd, which commits concurrent writes together. A tenant gets a quarter of them.
const workers = 32

// Config is what the controller needs.
type Config struct {
	*sharing.Service
	Types    *workspacetype.Catalog
	Clusters *registry.Store[*corev1alpha1.LogicalCluster]
}

// task is about one cluster or, without one, about finding those that a type or an
// export in the workspace Source concerns. Without that too, it finds all.
type task struct{ Cluster, Source logicalcluster.Name }

type reconciler struct {
	Config
	enqueue func(task)
}

// New makes the controller.
func New(config Config) controller.Runner {
	r := &reconciler{Config: config}
	return &controller.Controller[task]{
		Name:    "defaultbinding",
		Feed:    config.Backend.Feed(),
		Workers: workers,
		Triggers: []controller.Trigger[task]{{
			Resources: []schema.GroupResource{config.Clusters.Location.GroupResource, config.Stores.Bindings.Location.GroupResource},
			Handle:    r.onWorkspace,
		}, {
			Resources: keyspace.WithCopies(tenancyv1alpha1.Resource("workspacetypes"), config.Stores.Exports.Location.GroupResource),
			Handle:    func(change feed.Change, enqueue func(task)) { enqueue(task{Source: change.Cluster}) },
		}, {
			Resources: keyspace.WithCopies(rbacv1.Resource("clusterroles"), rbacv1.Resource("clusterrolebindings")),
			Handle: func(change feed.Change, enqueue func(task)) {
				if r.Index.IsProvider(change.Cluster) {
					enqueue(task{Source: change.Cluster})
				}
			},
		}},
		Listen: func(enqueue func(task)) func() {
			r.enqueue = enqueue
			return func() {}
		},
		Resume: func(_ context.Context, enqueue func(task)) error {
			enqueue(task{})
			return nil
		},
		Owner: func(t task) string { return r.TenantOf(cmp.Or(t.Cluster, t.Source)).Name },
		Reconcile: func(ctx context.Context, t task) error {
			if t.Cluster.Empty() {
				return r.find(ctx, t.Source)
			}
			return r.reconcile(ctx, t.Cluster)
		},
	}
}

func isOpen(cluster *tree.Cluster) bool {
	return cluster != nil && !cluster.Doomed && cluster.Phase != corev1alpha1.LogicalClusterPhaseScheduling
}

func (r *reconciler) onWorkspace(change feed.Change, enqueue func(task)) {
	if isOpen(r.Directory.Local.Get(change.Cluster)) {
		enqueue(task{Cluster: change.Cluster})
	}
}

func maintains(t *workspacetype.Type) bool {
	mode := t.Spec.DefaultAPIBindingLifecycle
	return mode != nil && *mode == tenancyv1alpha1.APIBindingLifecycleModeMaintain
}

func (r *reconciler) find(ctx context.Context, source logicalcluster.Name) error {
	var errs []error
	concerned := map[workspacetype.Reference]bool{}
	for _, cluster := range r.Directory.Local.Select(isOpen) {
		if _, known := concerned[cluster.Type]; !known {
			// One tenant's type that cannot be read must not hide the workspaces of others.
			types, err := lineage(cluster.Type, r.Types.Finder(ctx))
			errs = append(errs, err)
			concerned[cluster.Type] = slices.ContainsFunc(types, maintains) && slices.ContainsFunc(types, func(t *workspacetype.Type) bool {
				return source.Empty() || t.Cluster == source || slices.ContainsFunc(grantsOf(t.Annotations), func(g grant) bool { return g.Cluster == source })
			})
		}
		if concerned[cluster.Type] || cluster.Phase == corev1alpha1.LogicalClusterPhaseInitializing {
			r.enqueue(task{Cluster: cluster.Name})
		}
	}
	return errors.Join(errs...)
}
