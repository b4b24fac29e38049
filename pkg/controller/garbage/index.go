package garbage

import (
	"container/list"
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/types"

	"arbor.dev/arbor/pkg/keyspace"
)

// Estimates of what the index holds in memory.
const (
	graphBytes = 512
	linkBytes  = 512
)

// index leads from owners to their dependents. It may name too many, but never
// too few: callers read each object before they act on it.
type index struct {
	maxBytes int

	mu sync.Mutex
	// noticed holds the clusters that have had an object that concerns the
	// collector. Once surveyed is set, there are no others. The value says whether
	// some owner's kind was not served there.
	noticed  map[logicalcluster.Name]bool
	surveyed bool
	graphs   map[logicalcluster.Name]*graph
	recent   list.List // of graphs, most recently used first
	bytes    int
}

// graph is one workspace's part of the index. The index's lock guards it.
type graph struct {
	cluster    logicalcluster.Name
	dependents map[types.UID]map[keyspace.Key]struct{}
	waiting    map[types.UID]keyspace.Key
	links      int
	charged    int
	place      *list.Element

	loaded chan struct{}
	ready  bool
	err    error
}

// family is what a graph knows of one owner.
type family struct {
	dependents []keyspace.Key
	// waiting is where the owner is, if it is being deleted in the foreground.
	waiting *keyspace.Key
}

func newIndex(maxBytes int) *index {
	return &index{maxBytes: maxBytes, noticed: map[logicalcluster.Name]bool{}, graphs: map[logicalcluster.Name]*graph{}}
}

// scanFunc visits a workspace's objects.
type scanFunc func(ctx context.Context, cluster logicalcluster.Name, visit func(object) error) error

// family answers for all that the feed had delivered before the call.
func (x *index) family(ctx context.Context, cluster logicalcluster.Name, owner types.UID, scan scanFunc) (family, error) {
	x.mu.Lock()
	if x.barren(cluster) {
		x.mu.Unlock()
		return family{}, nil
	}
	g, exists := x.graphs[cluster]
	if exists {
		x.recent.MoveToFront(g.place)
		x.mu.Unlock()
		<-g.loaded
	} else {
		// The graph is entered before the scan, so that the feed adds what the scan misses.
		g = &graph{cluster: cluster, loaded: make(chan struct{}),
			dependents: map[types.UID]map[keyspace.Key]struct{}{}, waiting: map[types.UID]keyspace.Key{}}
		x.graphs[cluster], g.place = g, x.recent.PushFront(g)
		x.mu.Unlock()
		x.load(ctx, g, scan)
	}

	x.mu.Lock()
	defer x.mu.Unlock()
	found := family{dependents: slices.Collect(maps.Keys(g.dependents[owner]))}
	if key, waits := g.waiting[owner]; waits {
		found.waiting = &key
	}
	return found, g.err
}

func (x *index) load(ctx context.Context, g *graph, scan scanFunc) {
	defer close(g.loaded)
	err := scan(ctx, g.cluster, func(obj object) error {
		x.mu.Lock()
		defer x.mu.Unlock()
		g.add(obj)
		return nil
	})
	x.mu.Lock()
	defer x.mu.Unlock()
	g.ready, g.err = true, err
	switch {
	case x.graphs[g.cluster] != g:
	case err != nil:
		x.drop(g)
	default:
		x.charge(g)
	}
}

func (g *graph) add(obj object) {
	for _, ref := range obj.owners {
		keys := g.dependents[ref.UID]
		if keys == nil {
			keys = map[keyspace.Key]struct{}{}
			g.dependents[ref.UID] = keys
		}
		g.links -= len(keys)
		keys[obj.key] = struct{}{}
		g.links += len(keys)
	}
	if obj.waits() {
		g.waiting[obj.uid] = obj.key
	}
}

func (g *graph) remove(obj object) {
	for _, ref := range obj.owners {
		keys := g.dependents[ref.UID]
		g.links -= len(keys)
		delete(keys, obj.key)
		g.links += len(keys)
		if len(keys) == 0 {
			delete(g.dependents, ref.UID)
		}
	}
	delete(g.waiting, obj.uid)
}

// charge accounts for a graph's size, and drops the least recently used to make room.
func (x *index) charge(g *graph) {
	// One oversized workspace must not push out all the others.
	size := min(graphBytes+(g.links+len(g.waiting))*linkBytes, x.maxBytes/4)
	x.bytes, g.charged = x.bytes+size-g.charged, size
	for place := x.recent.Back(); place != nil && x.bytes > x.maxBytes; {
		oldest := place.Value.(*graph)
		if place = place.Prev(); oldest.ready {
			x.drop(oldest)
		}
	}
}

func (x *index) drop(g *graph) {
	if g != nil {
		x.recent.Remove(g.place)
		x.bytes -= g.charged
		delete(x.graphs, g.cluster)
	}
}

// update follows one write.
func (x *index) update(before, after object) {
	cluster := after.key.Cluster
	x.mu.Lock()
	defer x.mu.Unlock()
	if after.concernsCollector() {
		x.mark(cluster, false)
	}
	if g := x.graphs[cluster]; g != nil {
		g.remove(before)
		g.add(after)
		x.charge(g)
	}
}

func (x *index) mark(cluster logicalcluster.Name, unservedKind bool) {
	x.noticed[cluster] = x.noticed[cluster] || unservedKind
}

// barren reports that a cluster surely has no dependents.
func (x *index) barren(cluster logicalcluster.Name) bool {
	_, noticed := x.noticed[cluster]
	return x.surveyed && !noticed
}

func (x *index) notice(cluster logicalcluster.Name) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.mark(cluster, false)
}

func (x *index) finishSurvey() {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.surveyed = true
}

// awaitKind records that some owner's kind is not served, and reports whether that is news.
func (x *index) awaitKind(cluster logicalcluster.Name) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	known := x.noticed[cluster]
	x.mark(cluster, true)
	return !known
}

func (x *index) awaitsKind(cluster logicalcluster.Name) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.noticed[cluster]
}

// distrust is for a cluster with a write that could not be read.
func (x *index) distrust(cluster logicalcluster.Name) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.mark(cluster, false)
	x.drop(x.graphs[cluster])
}

func (x *index) forget(cluster logicalcluster.Name) {
	x.mu.Lock()
	defer x.mu.Unlock()
	delete(x.noticed, cluster)
	x.drop(x.graphs[cluster])
}

// may asks a cluster's graph. Without one at hand, the answer is yes.
func (x *index) may(cluster logicalcluster.Name, ask func(*graph) bool) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.barren(cluster) {
		return false
	}
	g := x.graphs[cluster]
	if g == nil || !g.ready {
		return true
	}
	x.recent.MoveToFront(g.place)
	return ask(g)
}

func (x *index) mayHaveDependents(cluster logicalcluster.Name) bool {
	return x.may(cluster, func(g *graph) bool { return g.links > 0 })
}

func (x *index) mayOwn(cluster logicalcluster.Name, uid types.UID) bool {
	return x.may(cluster, func(g *graph) bool { return len(g.dependents[uid]) > 0 })
}

func (x *index) mayHaveWaiting(cluster logicalcluster.Name) bool {
	return x.may(cluster, func(g *graph) bool { return len(g.waiting) > 0 })
}

func (x *index) mayWait(cluster logicalcluster.Name, uid types.UID) bool {
	return x.may(cluster, func(g *graph) bool {
		_, waits := g.waiting[uid]
		return waits
	})
}
