package sharing

import (
	"context"
	"sync"

	"k8s.io/apimachinery/pkg/util/sets"

	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/store"
)

// Follow calls set for each object at the locations, and from then on for each
// change, bound by the rules of feed.Handler. An object that is gone, or cannot be
// read, is nil. For one that was there at the start, the revision is the present one.
func Follow[T registry.Object](ctx context.Context, backend *store.Backend, objects *registry.Store[T],
	set func(ref keyspace.Ref, obj T, revision int64), locations ...keyspace.Location) error {
	var (
		mu sync.Mutex
		// told is, during the scan, what the feed has been newer about.
		told = sets.New[keyspace.Ref]()
	)
	onChange := func(change feed.Change) {
		var obj T
		if !change.Deleted() {
			if decoded, err := objects.Decode(ctx, change.Key, change.Revision, change.Value); err == nil {
				obj = decoded
			}
		}
		mu.Lock()
		defer mu.Unlock()
		if told != nil {
			told.Insert(change.Ref)
		}
		set(change.Ref, obj, change.Revision)
	}
	for _, location := range locations {
		backend.Feed().Track(onChange, location.GroupResource)
	}
	if err := backend.Feed().Sync(ctx); err != nil {
		return err
	}
	start := backend.Feed().Revision()
	for _, location := range locations {
		err := objects.EachAt(ctx, location, func(ref keyspace.Ref, obj T) {
			mu.Lock()
			defer mu.Unlock()
			if !told.Has(ref) {
				set(ref, obj, start)
			}
		})
		if err != nil {
			return err
		}
	}
	mu.Lock()
	defer mu.Unlock()
	told = nil
	return nil
}
