// Package tree knows this shard's logical clusters by ID and by path. Its record
// is all the memory that an idle workspace takes outside etcd.
package tree

import (
	"context"
	"fmt"
	"strings"
	"sync"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/klog/v2"

	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/store"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

// Tree follows the shard's LogicalCluster objects.
type Tree struct {
	objects *registry.Store[*corev1alpha1.LogicalCluster]

	mu     sync.RWMutex
	byName map[logicalcluster.Name]*Cluster
	byPath map[logicalcluster.Path]*Cluster
}

// Load reads the directory and has the feed keep it current. Call it before the
// feed runs, and sync the feed before relying on the result.
func Load(ctx context.Context, changes *feed.Feed, objects *registry.Store[*corev1alpha1.LogicalCluster]) (d Directory, err error) {
	if d.Local, err = load(ctx, changes, objects, objects.Location); err == nil {
		d.Published, err = load(ctx, changes, objects, objects.Location.Copy())
	}
	return d, err
}

func load(ctx context.Context, changes *feed.Feed, objects *registry.Store[*corev1alpha1.LogicalCluster], location keyspace.Location) (*Tree, error) {
	t := &Tree{objects: objects, byName: map[logicalcluster.Name]*Cluster{}, byPath: map[logicalcluster.Path]*Cluster{}}
	err := objects.EachAt(ctx, location, func(ref keyspace.Ref, lc *corev1alpha1.LogicalCluster) { t.set(ref.Cluster, Describe(ref.Cluster, lc)) })
	if err != nil {
		return nil, fmt.Errorf("reading the logical clusters: %w", err)
	}
	changes.Track(func(change feed.Change) { t.apply(ctx, change) }, location.GroupResource)
	return t, nil
}

func (t *Tree) apply(ctx context.Context, change feed.Change) {
	var cluster *Cluster
	if !change.Deleted() {
		if lc, err := t.objects.Decode(ctx, change.Key, change.Revision, change.Value); err != nil {
			klog.FromContext(ctx).Error(err, "Closing a workspace whose record cannot be read")
		} else {
			cluster = Describe(change.Cluster, lc)
		}
	}
	t.set(change.Cluster, cluster)
}

func (t *Tree) set(name logicalcluster.Name, cluster *Cluster) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if old := t.byName[name]; old != nil && t.byPath[old.Path] == old {
		delete(t.byPath, old.Path)
	}
	delete(t.byName, name)
	if cluster == nil {
		return
	}
	t.byName[cluster.Name] = cluster
	// A cluster gets its path once its Workspace has vouched for it. One that is
	// deleted before that must not take the path from a successor.
	if cluster.Phase != corev1alpha1.LogicalClusterPhaseScheduling && (!cluster.Doomed || t.byPath[cluster.Path] == nil) {
		t.byPath[cluster.Path] = cluster
	}
}

// Get returns a cluster of this shard, or nil.
func (t *Tree) Get(name logicalcluster.Name) *Cluster {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.byName[name]
}

// Resolve returns the cluster of this shard at a path, or nil. The path may
// start with a cluster's ID instead of root.
func (t *Tree) Resolve(path logicalcluster.Path) *Cluster {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if cluster := t.byPath[path]; cluster != nil {
		return cluster
	}
	first, rest, below := strings.Cut(path.String(), ":")
	start := t.byName[logicalcluster.Name(first)]
	if start == nil || !below {
		return start
	}
	return t.byPath[start.Path.Join(rest)]
}

// Len is the number of clusters on this shard.
func (t *Tree) Len() int {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return len(t.byName)
}

// Select returns the clusters that match, in no order.
func (t *Tree) Select(match func(*Cluster) bool) []*Cluster {
	t.mu.RLock()
	defer t.mu.RUnlock()
	var selected []*Cluster
	for _, cluster := range t.byName {
		if match(cluster) {
			selected = append(selected, cluster)
		}
	}
	return selected
}

// Fence is a store.Fence: nothing is created in a cluster that is gone or is
// being emptied.
func (t *Tree) Fence(_ context.Context, key keyspace.Key) (*store.Anchor, error) {
	if IsSystem(key.Cluster) || key.Location == t.objects.Location {
		return nil, nil
	}
	cluster := t.Get(key.Cluster)
	switch {
	case cluster == nil:
		return nil, apierrors.NewForbidden(key.GroupResource, key.Name, fmt.Errorf("the workspace no longer exists"))
	case cluster.Phase == corev1alpha1.LogicalClusterPhaseDeleting:
		return nil, apierrors.NewForbidden(key.GroupResource, key.Name, fmt.Errorf("workspace %s is being deleted", cluster.Path))
	}
	return &store.Anchor{Key: keyspace.Key{Location: t.objects.Location, Ref: RefOf(key.Cluster)}, Revision: cluster.Revision}, nil
}
