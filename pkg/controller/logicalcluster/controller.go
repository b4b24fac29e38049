// Package logicalcluster takes each of the shard's logical clusters through its
// life: Scheduling, Initializing, Ready, Terminating, Deleting.
package logicalcluster

import (
	"context"
	"sync"

	"github.com/kcp-dev/logicalcluster/v3"
	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"arbor.dev/arbor/pkg/apiset"
	"arbor.dev/arbor/pkg/controller"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/tree"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

// Most of a worker's time is spent waiting for etcd, which commits concurrent writes together.
const workers = 16

// Config is what the controller needs.
type Config struct {
	Backend    *store.Backend
	Tree       *tree.Tree
	APIs       *apiset.Set
	Clusters   *registry.Store[*corev1alpha1.LogicalCluster]
	Namespaces *registry.Store[*corev1.Namespace]
	Bindings   *registry.Store[*rbacv1.ClusterRoleBinding]
	// Vouch reports whether a new cluster's Workspace exists.
	Vouch func(context.Context, *corev1alpha1.LogicalCluster) (bool, error)
	// ExternalURL is where users reach this shard.
	ExternalURL string

	// awaited has, for each cluster that waits for its children, the name of one.
	awaited *sync.Map
}

// New makes the controller.
func New(config Config) controller.Runner {
	config.awaited = &sync.Map{}
	return &controller.Controller[logicalcluster.Name]{
		Name:      "logicalcluster",
		Feed:      config.Backend.Feed(),
		Workers:   workers,
		Triggers:  []controller.Trigger[logicalcluster.Name]{{Handle: config.onChange}},
		Resume:    config.resume,
		Reconcile: config.reconcile,
	}
}

func (c *Config) unsettled(cluster *tree.Cluster) bool {
	return cluster.Doomed || cluster.Phase != corev1alpha1.LogicalClusterPhaseReady || cluster.URL != c.ExternalURL
}

func (c *Config) onChange(change feed.Change, enqueue func(logicalcluster.Name)) {
	cluster := c.Tree.Get(change.Cluster)
	switch {
	case cluster == nil:
		c.awaited.Delete(change.Cluster)
	case change.Location == c.Clusters.Location && c.unsettled(cluster):
		enqueue(change.Cluster)
	case cluster.Phase == corev1alpha1.LogicalClusterPhaseDeleting && change.Deleted():
		if child, ok := c.awaited.Load(change.Cluster); !ok || change.Location != workspaces || child == change.Name {
			enqueue(change.Cluster)
		}
	}
}

func (c *Config) resume(_ context.Context, enqueue func(logicalcluster.Name)) error {
	for _, cluster := range c.Tree.Select(c.unsettled) {
		enqueue(cluster.Name)
	}
	return nil
}

// job is one pass over one cluster.
type job struct {
	*Config
	name logicalcluster.Name
	lc   *corev1alpha1.LogicalCluster
}

func (c *Config) reconcile(ctx context.Context, name logicalcluster.Name) error {
	lc, err := c.Clusters.Get(ctx, tree.RefOf(name))
	if apierrors.IsNotFound(err) {
		return nil
	} else if err != nil {
		return err
	}
	j := job{c, name, lc}
	switch {
	case lc.DeletionTimestamp == nil:
		return j.initialize(ctx)
	case lc.Status.Phase != corev1alpha1.LogicalClusterPhaseDeleting:
		return j.terminate(ctx)
	default:
		return j.empty(ctx)
	}
}

// update writes an edit, if it changes anything and the cluster is still as it
// was read. If it is not, that change brings on another pass.
func (j job) update(ctx context.Context, edit func(*corev1alpha1.LogicalCluster)) error {
	edited := j.lc.DeepCopy()
	if edit(edited); equality.Semantic.DeepEqual(edited, j.lc) {
		return nil
	}
	_, err := j.Clusters.Update(ctx, tree.RefOf(j.name), func(lc *corev1alpha1.LogicalCluster) error {
		if lc.ResourceVersion == j.lc.ResourceVersion {
			edited.DeepCopyInto(lc)
		}
		return nil
	})
	return err
}
