package dynamic

import (
	"context"
	"sync"
	"time"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/runtime/schema"
)

// drainTime is how long a watch outlives its resource.
const drainTime = time.Second

// Watches knows the open watches on each workspace's custom resources. Its
// methods are quick enough for a handler of the feed, which must run after the
// source has dropped the outdated definition.
type Watches struct {
	mu    sync.Mutex
	byKey map[watchKey]map[*openWatch]struct{}
}

type watchKey struct {
	cluster  logicalcluster.Name
	resource schema.GroupResource
}

type openWatch struct{ end context.CancelFunc }

// open returns a context that ends when the watch must.
func (w *Watches) open(ctx context.Context, cluster logicalcluster.Name, resource schema.GroupResource) (_ context.Context, done func()) {
	ctx, cancel := context.WithCancel(ctx)
	key, watch := watchKey{cluster, resource}, &openWatch{end: cancel}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.byKey == nil {
		w.byKey = map[watchKey]map[*openWatch]struct{}{}
	}
	if w.byKey[key] == nil {
		w.byKey[key] = map[*openWatch]struct{}{}
	}
	w.byKey[key][watch] = struct{}{}
	return ctx, func() {
		cancel()
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.byKey[key], watch)
		if len(w.byKey[key]) == 0 {
			delete(w.byKey, key)
		}
	}
}

// Any reports whether the resource is being watched.
func (w *Watches) Any(cluster logicalcluster.Name, resource schema.GroupResource) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(w.byKey[watchKey{cluster, resource}]) > 0
}

// End is for a definition that has changed. Clients resume under the new one, and miss nothing.
func (w *Watches) End(cluster logicalcluster.Name, resource schema.GroupResource) {
	w.each(watchKey{cluster, resource}, func(watch *openWatch) { watch.end() })
}

// Drain is for a definition that is gone. Clients cannot resume, so their watches
// get a moment to deliver the deletions of the last objects.
func (w *Watches) Drain(cluster logicalcluster.Name, resource schema.GroupResource) {
	w.each(watchKey{cluster, resource}, func(watch *openWatch) { time.AfterFunc(drainTime, watch.end) })
}

func (w *Watches) each(key watchKey, visit func(*openWatch)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for watch := range w.byKey[key] {
		visit(watch)
	}
}
