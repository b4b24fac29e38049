package apiextensions

import (
	"context"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/clustercache"
	"arbor.dev/arbor/pkg/dynamic"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/store"
)

// maxCacheBytes bounds each of the two caches, which mostly hold the same records.
const maxCacheBytes = 64 << 20

// workspace is all CRDs of one cluster.
type workspace struct {
	records     []*record
	definitions dynamic.Set
}

// follow sets up what the feed keeps current. Its handlers run in this order,
// so none can read from an earlier one what is about to be dropped.
func (s *Store) follow(watches *dynamic.Watches) {
	changes, resources := s.backend.Feed(), []schema.GroupResource{Location.GroupResource}
	// Records are cached on their own, so that a write has one CRD decoded again and not all.
	s.records = clustercache.New(changes, clustercache.Config[*record]{
		Resources: resources, Part: func(key keyspace.Key) string { return key.Name }, Load: s.loadRecord, MaxBytes: maxCacheBytes,
	})
	s.workspaces = clustercache.New(changes, clustercache.Config[workspace]{Resources: resources, Load: s.loadWorkspace, MaxBytes: maxCacheBytes})
	changes.Track(func(change feed.Change) { s.endWatches(watches, change) }, resources...)
}

// record is nil if there is no such CRD.
func (s *Store) record(ctx context.Context, ref keyspace.Ref) (*record, error) {
	return s.records.Get(ctx, ref.Cluster, ref.Name)
}

func (s *Store) loadRecord(ctx context.Context, cluster logicalcluster.Name, name string) (*record, int, error) {
	entry, exists, err := s.backend.Get(ctx, keyspace.Key{Location: Location, Ref: keyspace.Ref{Cluster: cluster, Name: name}})
	if !exists {
		return nil, 0, err
	}
	r, err := s.newRecord(ctx, entry)
	if err != nil {
		return nil, 0, err
	}
	return r, r.bytes(), nil
}

func (s *Store) loadWorkspace(ctx context.Context, cluster logicalcluster.Name, _ string) (ws workspace, bytes int, err error) {
	err = s.backend.ScanKeys(ctx, []string{Location.PrefixIn(cluster, "")}, func(entry store.Entry) error {
		r, err := s.record(ctx, entry.Ref)
		if store.IsUndecodable(err) {
			// Its resource is not served; the workspace's others are, and it can be deleted.
			return nil
		}
		if r != nil {
			ws.records, ws.definitions = append(ws.records, r), append(ws.definitions, r.definition)
			bytes += r.bytes()
		}
		return err
	})
	ws.definitions = dynamic.NewSet(ws.definitions)
	return ws, bytes, err
}

// Definitions implements dynamic.Source.
func (s *Store) Definitions(ctx context.Context, cluster logicalcluster.Name) (dynamic.Set, error) {
	ws, err := s.workspaces.Get(ctx, cluster, "")
	return ws.definitions, err
}

// Definition is that of one CRD, or nil if there is none.
func (s *Store) Definition(ctx context.Context, ref keyspace.Ref) (*dynamic.Definition, error) {
	r, err := s.record(ctx, ref)
	if r == nil {
		return nil, err
	}
	return r.definition, nil
}

// Of names the CRD that defines a custom object.
func Of(object keyspace.Key) keyspace.Ref {
	return keyspace.Ref{Cluster: object.Cluster, Name: object.GroupResource.String()}
}

// fence lets a custom object be created only while the CRD that its request was
// served by is in force.
func (s *Store) fence(ctx context.Context, key keyspace.Key) (*store.Anchor, error) {
	if key.Origin != keyspace.CustomResources {
		return nil, nil
	}
	r, err := s.record(ctx, Of(key))
	if err != nil {
		return nil, err
	}
	used, known := dynamic.DefinitionFrom(ctx)
	if r == nil || (known && used.Location == key.Location && used.UID != r.definition.UID) {
		return nil, apierrors.NewNotFound(Location.GroupResource, Of(key).Name)
	}
	if r.definition.Terminating {
		return nil, dynamic.NewTerminatingError(key.GroupResource, key.Name)
	}
	return &store.Anchor{Key: keyspace.Key{Location: Location, Ref: Of(key)}, Revision: r.revision}, nil
}

// endWatches spares them a change of metadata or status: controllers must keep
// watching a resource that is being deleted, to clear their finalizers.
func (s *Store) endWatches(watches *dynamic.Watches, change feed.Change) {
	resource := schema.ParseGroupResource(change.Name)
	switch {
	case !watches.Any(change.Cluster, resource):
	case change.Deleted():
		watches.Drain(change.Cluster, resource)
	case change.Previous == nil || s.specChanged(change):
		watches.End(change.Cluster, resource)
	}
}

func (s *Store) specChanged(change feed.Change) bool {
	before, beforeErr := s.backend.Metadata(context.Background(), change.Key, change.Previous)
	after, afterErr := s.backend.Metadata(context.Background(), change.Key, change.Value)
	return beforeErr != nil || afterErr != nil || before.Generation != after.Generation
}
