package policy

import (
	"context"
	"slices"
	"strconv"
	"sync"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/util/managedfields"
	"k8s.io/apiserver/pkg/cel/openapi/resolver"
	"k8s.io/apiserver/pkg/endpoints/openapi"
	genericapiserver "k8s.io/apiserver/pkg/server"
	"k8s.io/kube-openapi/pkg/builder3"
	openapiutil "k8s.io/kube-openapi/pkg/util"
	"k8s.io/kube-openapi/pkg/validation/spec"

	"arbor.dev/arbor/pkg/apiset"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/openapi/generated"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/staging/multicluster"
)

// builtIn is the catalog of the kinds that every workspace has. It builds a
// schema only when a policy first needs it.
type builtIn struct {
	registry   *registry.Registry
	schemas    func() *resolver.DefinitionsSchemaResolver
	converters sync.Map // of managedfields.TypeConverter by schema.GroupVersionKind
}

// BuiltIn is the catalog of a registry's kinds, those that are added later included.
func BuiltIn(r *registry.Registry) Catalog {
	return &builtIn{registry: r, schemas: sync.OnceValue(func() *resolver.DefinitionsSchemaResolver {
		return resolver.NewDefinitionsSchemaResolver(generated.GetOpenAPIDefinitions, r.External)
	})}
}

func (b *builtIn) Kind(ctx context.Context, cluster logicalcluster.Name, gvk schema.GroupVersionKind) (*Kind, error) {
	if !b.registry.External.Recognizes(gvk) {
		return nil, nil
	}
	kind := &Kind{
		TypeConverter: func() (managedfields.TypeConverter, error) { return b.converter(gvk) },
		Schema:        func() (*spec.Schema, error) { return b.schemas().ResolveSchema(gvk) },
	}
	resources, err := b.registry.Resources(ctx, cluster)
	if err != nil {
		return nil, err
	}
	if i := slices.IndexFunc(resources, func(r apiset.Resource) bool { return r.Group == gvk.Group && r.Kind == gvk.Kind }); i >= 0 {
		reader := builtInReader{registry: b.registry, cluster: cluster, location: resources[i].Location, version: gvk.GroupVersion()}
		kind.Resource, kind.Namespaced, kind.Get, kind.List = resources[i].Resource, resources[i].Namespaced, reader.get, reader.list
	}
	return kind, nil
}

func (b *builtIn) converter(gvk schema.GroupVersionKind) (managedfields.TypeConverter, error) {
	if converter, ok := b.converters.Load(gvk); ok {
		return converter.(managedfields.TypeConverter), nil
	}
	example, err := b.registry.External.New(gvk)
	if err != nil {
		return nil, err
	}
	config := genericapiserver.DefaultOpenAPIV3Config(generated.GetOpenAPIDefinitions, openapi.NewDefinitionNamer(b.registry.External))
	models, err := builder3.BuildOpenAPIDefinitionsForResources(config, openapiutil.GetCanonicalTypeName(example))
	if err != nil {
		return nil, err
	}
	converter, err := managedfields.NewTypeConverter(models, false)
	if err != nil {
		return nil, err
	}
	b.converters.Store(gvk, converter)
	return converter, nil
}

// builtInReader reads one resource of one cluster.
type builtInReader struct {
	registry *registry.Registry
	cluster  logicalcluster.Name
	location keyspace.Location
	version  schema.GroupVersion
}

func (r builtInReader) get(ctx context.Context, namespace, name string) (runtime.Object, error) {
	key := keyspace.Key{Location: r.location, Ref: keyspace.Ref{Cluster: r.cluster, Namespace: namespace, Name: name}}
	entry, found, err := r.registry.Backend.Get(ctx, key)
	if err != nil {
		return nil, err
	}
	if !found {
		return nil, apierrors.NewNotFound(r.location.GroupResource, name)
	}
	return r.decode(ctx, entry)
}

func (r builtInReader) list(ctx context.Context, namespace string) (objects []runtime.Object, err error) {
	err = r.registry.Backend.Scan(ctx, []string{r.location.PrefixIn(r.cluster, namespace)}, func(entry store.Entry) error {
		obj, err := r.decode(ctx, entry)
		objects = append(objects, obj)
		return err
	})
	return objects, err
}

func (r builtInReader) decode(ctx context.Context, entry store.Entry) (runtime.Object, error) {
	data, err := r.registry.Backend.Decrypt(ctx, entry.Key, entry.Value)
	if err != nil {
		return nil, err
	}
	obj, err := runtime.Decode(r.registry.Codecs.UniversalDecoder(r.version), data)
	if err != nil {
		return nil, &store.UndecodableError{Key: entry.Key, Err: err}
	}
	metadata, err := meta.Accessor(obj)
	if err != nil {
		return nil, err
	}
	metadata.SetResourceVersion(strconv.FormatInt(entry.Revision, 10))
	multicluster.Stamp(metadata, r.cluster)
	return obj, nil
}
