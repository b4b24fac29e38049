package sharing

import (
	"context"
	"errors"
	"slices"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/utils/ptr"

	"arbor.dev/arbor/pkg/clustercache"
	"arbor.dev/arbor/pkg/dynamic"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry/apis"
	"arbor.dev/arbor/pkg/store"
	apisv1alpha2 "arbor.dev/arbor/sdk/apis/apis/v1alpha2"
)

// workspace is the bindings of one cluster that is in use.
type workspace struct {
	bindings    []*bound
	definitions dynamic.Set
}

// bound is one binding, with the definition of each of its bound resources.
type bound struct {
	*apis.Binding
	revision    int64
	definitions []*dynamic.Definition
}

func (w *workspace) binding(name string) *bound {
	if i := slices.IndexFunc(w.bindings, func(b *bound) bool { return b.Name == name }); i >= 0 {
		return w.bindings[i]
	}
	return nil
}

// holder returns the binding that serves a location, with its definition, or nil.
func (w *workspace) holder(location keyspace.Location) (*bound, *dynamic.Definition) {
	for _, b := range w.bindings {
		for _, d := range b.definitions {
			if d.Location == location {
				return b, d
			}
		}
	}
	return nil, nil
}

func exportOf(b *apis.Binding) keyspace.Ref {
	return keyspace.Ref{Cluster: logicalcluster.Name(b.Status.APIExportClusterName), Name: referenceOf(b).Name}
}

// referenceOf does not count on validation: one damaged object must not stop the feed.
func referenceOf(b *apis.Binding) apisv1alpha2.ExportBindingReference {
	return ptr.Deref(b.Spec.Reference.Export, apisv1alpha2.ExportBindingReference{})
}

func resourceOf(r apisv1alpha2.BoundAPIResource) schema.GroupResource {
	return schema.GroupResource{Group: r.Group, Resource: r.Resource}
}

func (s *Service) cacheWorkspaces() {
	s.workspaces = clustercache.New(s.Backend.Feed(), clustercache.Config[*workspace]{
		Resources: []schema.GroupResource{s.Stores.Bindings.Location.GroupResource}, Load: s.loadWorkspace, MaxBytes: cacheBytes,
	})
}

// workspace costs a cluster without bindings neither a read nor an entry.
func (s *Service) workspace(ctx context.Context, cluster logicalcluster.Name) (*workspace, error) {
	if len(s.Index.Consumers(cluster)) == 0 {
		return &workspace{}, nil
	}
	ws, err := s.workspaces.Get(ctx, cluster, "")
	if errors.Is(err, dynamic.ErrOutdated) {
		// A binding moved on, and its old schema was collected, during the read.
		return s.workspaces.Get(ctx, cluster, "")
	}
	return ws, err
}

func (s *Service) loadWorkspace(ctx context.Context, cluster logicalcluster.Name, _ string) (*workspace, int, error) {
	var (
		ws    workspace
		bytes int
	)
	err := s.Backend.Scan(ctx, []string{s.Stores.Bindings.Location.PrefixIn(cluster, "")}, func(entry store.Entry) error {
		obj, err := s.Stores.Bindings.Decode(ctx, entry.Key, entry.Revision, entry.Value)
		if store.IsUndecodable(err) {
			// Its resources are not served; the workspace's others are, and it can be deleted.
			return nil
		}
		if err == nil {
			err = s.retain(ctx, exportOf(obj).Cluster, obj.Status.BoundResources)
		}
		if err != nil {
			return err
		}
		obj.ManagedFields, obj.Annotations = nil, nil
		b := &bound{Binding: obj, revision: entry.Revision}
		for _, r := range obj.Status.BoundResources {
			shared, err := s.define(ctx, keptAt(r.Schema.ContentHash), r.Schema)
			if err != nil {
				return err
			}
			own := *shared
			own.UID, own.Terminating = obj.UID, obj.DeletionTimestamp != nil
			b.definitions = append(b.definitions, &own)
		}
		ws.bindings, ws.definitions = append(ws.bindings, b), append(ws.definitions, b.definitions...)
		bytes += 2 * len(entry.Value)
		return nil
	})
	ws.definitions = dynamic.NewSet(ws.definitions)
	return &ws, bytes, err
}

// Definitions implements dynamic.Source.
func (s *Service) Definitions(ctx context.Context, cluster logicalcluster.Name) (dynamic.Set, error) {
	ws, err := s.workspace(ctx, cluster)
	if err != nil {
		return nil, err
	}
	return ws.definitions, nil
}

// Bound returns the definition by which a workspace serves a location, or nil.
func (s *Service) Bound(ctx context.Context, cluster logicalcluster.Name, location keyspace.Location) (*dynamic.Definition, error) {
	ws, err := s.workspace(ctx, cluster)
	if err != nil {
		return nil, err
	}
	_, d := ws.holder(location)
	return d, nil
}

// Names lists, as <name>.<group>, all that a workspace's bindings hold or have reserved.
func (s *Service) Names(ctx context.Context, cluster logicalcluster.Name) (names []string, err error) {
	ws, err := s.workspace(ctx, cluster)
	if err != nil {
		return nil, err
	}
	for _, b := range ws.bindings {
		names = append(names, b.Status.ReservedNames...)
	}
	for _, d := range ws.definitions {
		names = append(names, namesOf(d)...)
	}
	return names, nil
}

// IsBound reports whether a location's objects belong to an export.
func IsBound(location keyspace.Location) bool {
	return location.Origin != "" && location.Origin != keyspace.CustomResources
}

// Fence is a store.Fence: a bound object is created only while the binding that
// its request was served by is in force.
func (s *Service) Fence(ctx context.Context, key keyspace.Key) (*store.Anchor, error) {
	if !IsBound(key.Location) {
		return nil, nil
	}
	ws, err := s.workspace(ctx, key.Cluster)
	if err != nil {
		return nil, err
	}
	b, d := ws.holder(key.Location)
	if used, known := dynamic.DefinitionFrom(ctx); b == nil || (known && used.Location == key.Location && used.UID != d.UID) {
		return nil, apierrors.NewForbidden(key.GroupResource, key.Name, errors.New("the resource's APIBinding has been deleted"))
	}
	if d.Terminating {
		return nil, dynamic.NewTerminatingError(key.GroupResource, key.Name)
	}
	return &store.Anchor{Key: keyspace.Key{Location: s.Stores.Bindings.Location, Ref: keyspace.Ref{Cluster: key.Cluster, Name: b.Name}}, Revision: b.revision}, nil
}

func (s *Service) endWatches(change feed.Change) {
	resources := func(stored []byte) []apisv1alpha2.BoundAPIResource {
		if stored == nil {
			return nil
		}
		b, _ := s.Stores.Bindings.Decode(context.Background(), change.Key, change.Revision, stored)
		return b.Status.BoundResources
	}
	before := resources(change.Previous)
	if !slices.ContainsFunc(before, func(r apisv1alpha2.BoundAPIResource) bool { return s.Watches.Any(change.Cluster, resourceOf(r)) }) {
		return
	}
	after := resources(change.Value)
	for _, r := range before {
		switch {
		case change.Deleted():
			s.Watches.Drain(change.Cluster, resourceOf(r))
		case !slices.ContainsFunc(after, func(now apisv1alpha2.BoundAPIResource) bool { return now.Schema.ContentHash == r.Schema.ContentHash }):
			s.Watches.End(change.Cluster, resourceOf(r))
		}
	}
}

// Provider returns the export behind one of a workspace's resources. It is nil
// if the resource is not bound, and once the export is gone or has been replaced:
// the provider's rules then lapse, and the consumer keeps its data.
func (s *Service) Provider(ctx context.Context, cluster logicalcluster.Name, resource schema.GroupResource) (*apis.Export, error) {
	if s.BuiltIn(resource.Group) {
		return nil, nil
	}
	ws, err := s.workspace(ctx, cluster)
	if err != nil {
		return nil, err
	}
	for _, b := range ws.bindings {
		if slices.ContainsFunc(b.definitions, func(d *dynamic.Definition) bool { return d.GroupResource == resource }) {
			export, err := s.Export(ctx, exportOf(b.Binding))
			if export == nil || export.Status.IdentityHash != b.Status.IdentityHash {
				return nil, err
			}
			return export, nil
		}
	}
	return nil, nil
}
