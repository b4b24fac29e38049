// Package manifests is the built-in initializer: it applies the ConfigMap of
// manifests that a WorkspaceType names to each new workspace of that type.
package manifests

import (
	"context"
	"net/http"
	"slices"

	"github.com/kcp-dev/logicalcluster/v3"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/controller"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/tenant"
	"arbor.dev/arbor/pkg/tree"
	"arbor.dev/arbor/pkg/workspacetype"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

// Most of a worker's time is spent waiting for etcd, which commits concurrent writes together,
// or for a tenant's webhook.
const workers = 64

var typeLocation = keyspace.Location{GroupResource: tenancyv1alpha1.Resource("workspacetypes")}

// Config is what the controller needs.
type Config struct {
	Backend    *store.Backend
	Tree       *tree.Tree
	Types      *workspacetype.Catalog
	Clusters   *registry.Store[*corev1alpha1.LogicalCluster]
	ConfigMaps *registry.Store[*corev1.ConfigMap]
	// SyncCopies catches up with what other shards share.
	SyncCopies func(context.Context)
	// API serves whole URLs for the user in the context.
	API http.Handler
	// Tenants says whose work a workspace is.
	Tenants *tenant.Policy
}

type reconciler struct {
	Config
	waiting *waiting
}

// New makes the controller.
func New(config Config) controller.Runner {
	r := &reconciler{Config: config, waiting: newWaiting()}
	return &controller.Controller[logicalcluster.Name]{
		Name:    "manifests",
		Feed:    config.Backend.Feed(),
		Workers: workers,
		Triggers: []controller.Trigger[logicalcluster.Name]{
			{Resources: []schema.GroupResource{config.Clusters.Location.GroupResource}, Handle: r.onCluster},
			{Resources: keyspace.WithCopies(typeLocation.GroupResource, config.ConfigMaps.Location.GroupResource), Handle: r.onSource},
		},
		Resume:    r.resume,
		Reconcile: r.reconcile,
		Owner:     r.tenantOf,
	}
}

func (r *reconciler) tenantOf(name logicalcluster.Name) string {
	cluster := r.Tree.Get(name)
	if cluster == nil {
		return ""
	}
	owner, _ := r.Tenants.Of(cluster.Path)
	return owner.Name
}

func initializing(cluster *tree.Cluster) bool {
	return cluster != nil && cluster.Phase == corev1alpha1.LogicalClusterPhaseInitializing
}

// onCluster passes over the writes of a pass that failed, which could otherwise
// bring on the next without end. That another initializer has finished is a reason
// to try again: it may have added what was missing.
func (r *reconciler) onCluster(change feed.Change, enqueue func(logicalcluster.Name)) {
	if !initializing(r.Tree.Get(change.Cluster)) {
		if r.waiting.has(change.Cluster) {
			enqueue(change.Cluster)
		}
		return
	}
	now, err := r.Clusters.Decode(context.Background(), change.Key, change.Revision, change.Value)
	if err != nil || len(pendingTypes(now)) == 0 {
		return
	}
	before, err := r.Clusters.Decode(context.Background(), change.Key, change.Revision, change.Previous)
	if err != nil || before.Status.Phase != now.Status.Phase || !slices.Equal(before.Status.Initializers, now.Status.Initializers) {
		enqueue(change.Cluster)
	}
}

func (r *reconciler) onSource(change feed.Change, enqueue func(logicalcluster.Name)) {
	for _, cluster := range r.waiting.on(keyspace.Key{Location: change.Original(), Ref: change.Ref}) {
		enqueue(cluster)
	}
}

func (r *reconciler) resume(_ context.Context, enqueue func(logicalcluster.Name)) error {
	for _, cluster := range r.Tree.Select(initializing) {
		enqueue(cluster.Name)
	}
	return nil
}
