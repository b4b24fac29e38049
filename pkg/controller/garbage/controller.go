// Package garbage deletes objects whose owners are gone, and carries out
// foreground and orphaning deletions.
//
// It keeps no graph of the shard. Every decision rests on a fresh read of the
// object and its owners, all in one cluster. Only the way from an owner to its
// dependents needs an index, which is built for a workspace when something is
// deleted there and dropped when memory is short.
package garbage

import (
	"context"
	"slices"

	"github.com/kcp-dev/logicalcluster/v3"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/klog/v2"

	"arbor.dev/arbor/pkg/apiset"
	"arbor.dev/arbor/pkg/controller"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/tree"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

const (
	workers = 16
	// dependentsAtOnce is how many of one owner's dependents are worked on together.
	dependentsAtOnce = 8
	indexBytes       = 32 << 20
)

// Config is what the collector needs.
type Config struct {
	Backend *store.Backend
	Tree    *tree.Tree
	APIs    *apiset.Set
	// Definitions are the resources whose objects add kinds to a workspace.
	Definitions []schema.GroupResource
}

// New makes the collector.
func New(config Config) controller.Runner { return config }

// Run implements controller.Runner. Each run starts from nothing, since the
// index has missed whatever happened between runs.
func (config Config) Run(ctx context.Context) {
	c := &collector{Config: config, index: newIndex(indexBytes)}
	onChange := func(change feed.Change, enqueue func(task)) { c.onChange(ctx, change, enqueue) }
	(&controller.Controller[task]{
		Name:      "garbage",
		Feed:      c.Backend.Feed(),
		Workers:   workers,
		Triggers:  []controller.Trigger[task]{{Handle: onChange}},
		Resume:    c.resume,
		Owner:     func(key task) string { return key.Key.Cluster.String() },
		Reconcile: c.reconcile,
	}).Run(ctx)
}

type collector struct {
	Config
	index *index
}

type cause int

const (
	// objectChanged: the object at Key has new owners, or waits for the collector.
	objectChanged cause = iota
	// ownerGone: the object at Key, with the UID, was deleted.
	ownerGone
	// blockerGone: the owner with the UID has one blocking dependent less.
	blockerGone
	// workspaceChanged: any object in the cluster may need work.
	workspaceChanged
)

// task always has a cluster in its key.
type task struct {
	Cause cause
	Key   keyspace.Key
	UID   types.UID
}

func taskIn(cluster logicalcluster.Name, why cause, uid types.UID) task {
	return task{Cause: why, Key: keyspace.Key{Ref: keyspace.Ref{Cluster: cluster}}, UID: uid}
}

// emptying reports whether all of a cluster's content is going anyway.
func (c *collector) emptying(name logicalcluster.Name) bool {
	cluster := c.Tree.Get(name)
	if cluster == nil {
		return !tree.IsSystem(name)
	}
	return cluster.Phase == corev1alpha1.LogicalClusterPhaseDeleting
}

// onChange runs for every write on the shard. For an object without owners, in
// a workspace without dependents, it decodes nothing.
func (c *collector) onChange(ctx context.Context, change feed.Change, enqueue func(task)) {
	if change.GroupResource == logicalClusters {
		if change.Deleted() {
			c.index.forget(change.Cluster)
		} else if c.emptying(change.Cluster) && c.index.mayHaveWaiting(change.Cluster) {
			// From here on deletions are not followed, so nothing may wait for one.
			enqueue(taskIn(change.Cluster, workspaceChanged, ""))
		}
		return
	}
	if change.Deleted() && c.emptying(change.Cluster) {
		return
	}
	if slices.Contains(c.Definitions, change.GroupResource) && c.index.awaitsKind(change.Cluster) {
		enqueue(taskIn(change.Cluster, workspaceChanged, ""))
	}
	mayOwn := change.Deleted() && c.index.mayHaveDependents(change.Cluster)
	before, errBefore := c.decode(ctx, change.Key, change.Previous, mayOwn)
	after, errAfter := c.decode(ctx, change.Key, change.Value, false)
	if errBefore != nil || errAfter != nil {
		c.index.distrust(change.Cluster)
		enqueue(taskIn(change.Cluster, workspaceChanged, ""))
		return
	}
	if before.pending != after.pending || !sameOwners(before, after) {
		c.index.update(before, after)
		if after.concernsCollector() {
			enqueue(task{Cause: objectChanged, Key: change.Key})
		}
		for owner := range before.blocked().Difference(after.blocked()) {
			if c.index.mayWait(change.Cluster, owner) {
				enqueue(taskIn(change.Cluster, blockerGone, owner))
			}
		}
	}
	if mayOwn && c.index.mayOwn(change.Cluster, before.uid) {
		enqueue(task{Cause: ownerGone, Key: change.Key, UID: before.uid})
	}
}

func sameOwners(a, b object) bool {
	return slices.EqualFunc(a.owners, b.owners, func(x, y metav1.OwnerReference) bool {
		return x.UID == y.UID && x.APIVersion == y.APIVersion && x.Kind == y.Kind && x.Name == y.Name && blocks(x) == blocks(y)
	})
}

// resume reads the shard once, beside the workers, for what an earlier run left
// undone. On the way it learns which workspaces have dependents at all.
func (c *collector) resume(ctx context.Context, enqueue func(task)) error {
	err := c.Backend.Scan(ctx, []string{keyspace.Root + "/"}, func(entry store.Entry) error {
		obj, err := c.decodeEntry(ctx, entry, false)
		if err != nil {
			klog.FromContext(ctx).V(2).Info("Will look at a workspace again", "key", entry.Key, "err", err)
			c.index.distrust(entry.Cluster)
			enqueue(taskIn(entry.Cluster, workspaceChanged, ""))
			return nil
		}
		if !obj.concernsCollector() {
			return nil
		}
		c.index.notice(entry.Cluster)
		// Asking here keeps the shard's healthy dependents out of the queue.
		if owners, err := c.classify(ctx, obj, nil); err != nil || obj.pending != "" || len(owners.lost) > 0 {
			enqueue(task{Cause: objectChanged, Key: entry.Key})
		}
		return ctx.Err()
	})
	if err == nil {
		c.index.finishSurvey()
	}
	return err
}

func (c *collector) reconcile(ctx context.Context, t task) error {
	cluster := t.Key.Cluster
	switch t.Cause {
	case ownerGone:
		return c.collectDependents(ctx, &object{key: t.Key, uid: t.UID})
	case blockerGone:
		return c.wake(ctx, cluster, t.UID)
	case workspaceChanged:
		return c.scan(ctx, cluster, func(obj object) error { return c.settle(ctx, obj.key) })
	default:
		return c.settle(ctx, t.Key)
	}
}

// settle does whatever one object needs.
func (c *collector) settle(ctx context.Context, key keyspace.Key) error {
	obj, exists, err := c.read(ctx, key)
	switch {
	case !exists:
		return err
	case obj.pending != "":
		return c.finalize(ctx, obj)
	default:
		return c.collect(ctx, obj, nil)
	}
}

// scan visits those of a workspace's objects that concern the collector.
func (c *collector) scan(ctx context.Context, cluster logicalcluster.Name, visit func(object) error) error {
	resources, err := c.APIs.Resources(ctx, cluster)
	if err != nil {
		return err
	}
	prefixes := make([]string, len(resources))
	for i, resource := range resources {
		prefixes[i] = resource.PrefixIn(cluster, "")
	}
	return c.Backend.Scan(ctx, prefixes, func(entry store.Entry) error {
		obj, err := c.decodeEntry(ctx, entry, false)
		if err != nil || !obj.concernsCollector() {
			return err
		}
		return visit(obj)
	})
}
