// Package virtual holds what virtual workspaces have in common: they show a
// controller a few resources, of the clusters that concern it. The virtual
// workspaces themselves are in the packages below.
package virtual

import (
	"context"
	"sync"

	"github.com/kcp-dev/logicalcluster/v3"

	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/registry"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

// Visits tells long requests when a cluster no longer concerns them.
type Visits struct {
	clusters *registry.Store[*corev1alpha1.LogicalCluster]

	mu   sync.Mutex
	open map[logicalcluster.Name]map[*visit]struct{}
}

type visit struct {
	welcome func(*corev1alpha1.LogicalCluster) bool
	end     func()
}

// NewVisits follows the shard's LogicalClusters.
func NewVisits(changes *feed.Feed, clusters *registry.Store[*corev1alpha1.LogicalCluster]) *Visits {
	v := &Visits{clusters: clusters, open: map[logicalcluster.Name]map[*visit]struct{}{}}
	changes.Subscribe(v.onChange, clusters.Location.GroupResource)
	return v
}

// Begin calls end, once, when a later change makes welcome false or removes the
// cluster, and before any watch sees what follows that change. So check the present
// state after Begin, not before. Both functions are bound by the rules of feed.Handler.
func (v *Visits) Begin(cluster logicalcluster.Name, welcome func(*corev1alpha1.LogicalCluster) bool, end func()) (leave func()) {
	visitor := &visit{welcome: welcome, end: end}
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.open[cluster] == nil {
		v.open[cluster] = map[*visit]struct{}{}
	}
	v.open[cluster][visitor] = struct{}{}
	return func() {
		v.mu.Lock()
		defer v.mu.Unlock()
		if delete(v.open[cluster], visitor); len(v.open[cluster]) == 0 {
			delete(v.open, cluster)
		}
	}
}

func (v *Visits) onChange(change feed.Change) {
	v.mu.Lock()
	defer v.mu.Unlock()
	visitors := v.open[change.Cluster]
	if len(visitors) == 0 {
		return
	}
	lc, err := v.clusters.Decode(context.Background(), change.Key, change.Revision, change.Latest())
	for visitor := range visitors {
		if err != nil || change.Deleted() || !visitor.welcome(lc) {
			delete(visitors, visitor)
			visitor.end()
		}
	}
}
