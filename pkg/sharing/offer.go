package sharing

import (
	"context"
	"slices"

	"github.com/kcp-dev/logicalcluster/v3"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/clustercache"
	"arbor.dev/arbor/pkg/dynamic"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/registry/apis"
	apisv1alpha2 "arbor.dev/arbor/sdk/apis/apis/v1alpha2"
)

// schemaInfo is what is kept in memory of an APIResourceSchema.
type schemaInfo struct {
	uid, contentHash string
	// bytes is what it counts as towards a tenant's limit.
	bytes int64
	// condemned is for the shard's own copies: see Collect.
	condemned bool
}

// offer is an export with its schemas looked up.
type offer struct {
	export    *apis.Export
	resources []offered
}

type offered struct {
	resource schema.GroupResource
	schema   apisv1alpha2.BoundAPIResourceSchema
	// definition is nil if the schema does not exist.
	definition *dynamic.Definition
	bytes      int64
	// noRoom is why the consumer cannot have one more schema, or "".
	noRoom string
}

func byName(key keyspace.Key) string { return key.Name }

func (s *Service) cacheOffers() {
	s.exports = clustercache.New(s.Backend.Feed(), clustercache.Config[*apis.Export]{
		Resources: []schema.GroupResource{s.Stores.Exports.Location.GroupResource}, Part: byName, MaxBytes: cacheBytes,
		Load: func(ctx context.Context, cluster logicalcluster.Name, name string) (*apis.Export, int, error) {
			export, size, err := readShared(ctx, s, s.Stores.Exports, keyspace.Ref{Cluster: cluster, Name: name})
			return export, 2 * size, err
		},
	})
	s.schemas = clustercache.New(s.Backend.Feed(), clustercache.Config[*schemaInfo]{
		Resources: []schema.GroupResource{s.Stores.Schemas.Location.GroupResource}, Part: byName, MaxBytes: cacheBytes,
		Load: func(ctx context.Context, cluster logicalcluster.Name, name string) (*schemaInfo, int, error) {
			obj, size, err := readShared(ctx, s, s.Stores.Schemas, keyspace.Ref{Cluster: cluster, Name: name})
			if obj == nil || err != nil {
				return nil, 0, err
			}
			info := &schemaInfo{uid: string(obj.UID), bytes: int64(max(size, leastSchemaBytes)), condemned: metav1.HasAnnotation(obj.ObjectMeta, condemnedAnnotation)}
			info.contentHash, err = apis.ContentHash(obj)
			return info, len(info.uid) + len(info.contentHash), err
		},
	})
}

// readShared returns nil for an object of which this shard has neither the original nor a copy.
func readShared[T registry.Object](ctx context.Context, s *Service, objects *registry.Store[T], ref keyspace.Ref) (obj T, size int, err error) {
	entry, exists, err := s.Backend.GetShared(ctx, keyspace.Key{Location: objects.Location, Ref: ref})
	if exists {
		obj, err = objects.Decode(ctx, entry.Key, entry.Revision, entry.Value)
	}
	return obj, len(entry.Value), err
}

// Export returns an export of any shard, or nil if there is none or it has no
// identity yet. Do not modify it.
func (s *Service) Export(ctx context.Context, ref keyspace.Ref) (*apis.Export, error) {
	export, err := s.exports.Get(ctx, ref.Cluster, ref.Name)
	if err != nil || export == nil || export.Status.IdentityHash == "" {
		return nil, err
	}
	return export, nil
}

// offer is nil when Export is.
func (s *Service) offer(ctx context.Context, ref keyspace.Ref) (*offer, error) {
	export, err := s.Export(ctx, ref)
	if export == nil {
		return nil, err
	}
	o := &offer{export: export}
	for _, r := range export.Spec.Resources {
		resource, err := s.offered(ctx, ref.Cluster, export.Status.IdentityHash, r)
		if err != nil {
			return nil, err
		}
		o.resources = append(o.resources, resource)
	}
	return o, nil
}

func (s *Service) offered(ctx context.Context, provider logicalcluster.Name, identity string, r apisv1alpha2.ResourceSchema) (offered, error) {
	o := offered{
		resource: schema.GroupResource{Group: r.Group, Resource: r.Name},
		schema:   apisv1alpha2.BoundAPIResourceSchema{Name: r.Schema, IdentityHash: identity},
	}
	info, err := s.schemas.Get(ctx, provider, r.Schema)
	if info == nil || err != nil {
		return o, err
	}
	o.schema.UID, o.schema.ContentHash, o.bytes = info.uid, info.contentHash, info.bytes
	o.definition, err = s.define(ctx, keyspace.Ref{Cluster: provider, Name: r.Schema}, o.schema)
	return o, err
}

// define returns the served definition of the schema at a place, which must have
// that content. All who use it share it.
func (s *Service) define(ctx context.Context, at keyspace.Ref, want apisv1alpha2.BoundAPIResourceSchema) (*dynamic.Definition, error) {
	load := func(ctx context.Context) (*dynamic.Spec, error) {
		obj, _, err := readShared(ctx, s, s.Stores.Schemas, at)
		if err == nil {
			err = s.Backend.Feed().Sync(ctx)
		}
		switch {
		case err != nil:
			return nil, err
		case obj == nil:
			return nil, dynamic.ErrOutdated
		}
		return obj.Spec.CRDSpec()
	}
	return s.definitions.Get(ctx, at.String()+"/"+want.ContentHash+"/"+want.IdentityHash, func() (*dynamic.Definition, int, error) {
		const fixed, perPart = 1 << 10, 96
		spec, err := load(ctx)
		if err != nil {
			return nil, 0, err
		}
		if content, err := dynamic.Define(spec, "", nil); err != nil || content.Hash != want.ContentHash {
			return nil, 0, dynamic.ErrOutdated
		}
		d, err := dynamic.Define(spec, want.IdentityHash, load)
		if err != nil {
			return nil, 0, err
		}
		d.Served = true
		return d, fixed + perPart*(len(d.Versions)+len(d.Names.ShortNames)+len(d.Names.Categories)), nil
	})
}

// Exported returns the definition by which an export's resource is read across
// its consumers, or nil if there is none.
func (s *Service) Exported(ctx context.Context, ref keyspace.Ref, resource schema.GroupResource) (*dynamic.Definition, error) {
	export, err := s.Export(ctx, ref)
	if export == nil {
		return nil, err
	}
	identity := export.Status.IdentityHash
	i := slices.IndexFunc(export.Spec.Resources, func(r apisv1alpha2.ResourceSchema) bool {
		return r.Group == resource.Group && r.Name == resource.Resource
	})
	if i < 0 {
		return nil, nil
	}
	o, err := s.offered(ctx, ref.Cluster, identity, export.Spec.Resources[i])
	if o.definition != nil || err != nil {
		return o.definition, err
	}
	// The schema is gone, or has yet to arrive, and consumers go on with the one that they had.
	if consumer, ok := s.Index.AnyConsumer(identity); ok {
		return s.Bound(ctx, consumer, keyspace.Location{GroupResource: resource, Origin: identity})
	}
	return nil, nil
}
