package manifests

import (
	"sync"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/util/sets"

	"arbor.dev/arbor/pkg/keyspace"
)

// waiting knows which types and ConfigMaps each unfinished cluster last read, so
// that a stuck one needs no timer.
type waiting struct {
	mu       sync.Mutex
	sources  map[logicalcluster.Name][]keyspace.Key
	clusters map[keyspace.Key]sets.Set[logicalcluster.Name]
}

func newWaiting() *waiting {
	return &waiting{sources: map[logicalcluster.Name][]keyspace.Key{}, clusters: map[keyspace.Key]sets.Set[logicalcluster.Name]{}}
}

// add must come before the source is read, or a change could fall in between.
func (w *waiting) add(cluster logicalcluster.Name, source keyspace.Key) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.sources[cluster] = append(w.sources[cluster], source)
	if w.clusters[source] == nil {
		w.clusters[source] = sets.New[logicalcluster.Name]()
	}
	w.clusters[source].Insert(cluster)
}

func (w *waiting) has(cluster logicalcluster.Name) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(w.sources[cluster]) > 0
}

func (w *waiting) forget(cluster logicalcluster.Name) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, source := range w.sources[cluster] {
		if delete(w.clusters[source], cluster); len(w.clusters[source]) == 0 {
			delete(w.clusters, source)
		}
	}
	delete(w.sources, cluster)
}

func (w *waiting) on(source keyspace.Key) []logicalcluster.Name {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.clusters[source].UnsortedList()
}
