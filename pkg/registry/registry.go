package registry

import (
	"context"
	"fmt"
	"slices"

	"github.com/kcp-dev/logicalcluster/v3"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"k8s.io/apiserver/pkg/registry/rest"
	genericapiserver "k8s.io/apiserver/pkg/server"

	"arbor.dev/arbor/pkg/apiset"
	"arbor.dev/arbor/pkg/store"
)

// Registry collects the built-in API: what every workspace serves. It is
// filled before the server starts, and only read afterwards.
type Registry struct {
	// Scheme knows each type in its served version and as internal.
	Scheme *runtime.Scheme
	// External knows the served versions only, as OpenAPI needs.
	External *runtime.Scheme
	Codecs   serializer.CodecFactory
	Backend  *store.Backend

	versions  []schema.GroupVersion
	served    map[schema.GroupVersion]map[string]rest.Storage
	resources []apiset.Resource
}

// New makes an empty registry.
func New(backend *store.Backend) *Registry {
	r := &Registry{
		Scheme:   runtime.NewScheme(),
		External: runtime.NewScheme(),
		Backend:  backend,
		served:   map[schema.GroupVersion]map[string]rest.Storage{},
	}
	r.Codecs = serializer.NewCodecFactory(r.Scheme,
		serializer.WithStreamingCollectionEncodingToJSON(), serializer.WithStreamingCollectionEncodingToProtobuf())
	// Request options, Status and discovery are spoken as "v1" in every group.
	r.AddTypes(schema.GroupVersion{Version: "v1"})
	return r
}

// AddTypes registers types in a version, and as their own internal version.
func (r *Registry) AddTypes(version schema.GroupVersion, types ...runtime.Object) {
	r.AddExternalTypes(version, types...)
	r.Scheme.AddKnownTypes(schema.GroupVersion{Group: version.Group, Version: runtime.APIVersionInternal}, types...)
}

// AddExternalTypes registers types whose internal version is another type.
func (r *Registry) AddExternalTypes(version schema.GroupVersion, types ...runtime.Object) {
	for _, scheme := range []*runtime.Scheme{r.Scheme, r.External} {
		if !scheme.IsVersionRegistered(version) {
			metav1.AddToGroupVersion(scheme, version)
		}
		scheme.AddKnownTypes(version, types...)
	}
}

// Serve puts storage at a path such as "namespaces" or "namespaces/finalize",
// in place of whatever was there.
func (r *Registry) Serve(version schema.GroupVersion, path string, storage rest.Storage) {
	if r.served[version] == nil {
		r.served[version] = map[string]rest.Storage{}
		r.versions = append(r.versions, version)
	}
	r.served[version][path] = storage
}

// AddResource declares a stored resource. Add does so for the kinds that it is given.
func (r *Registry) AddResource(resource apiset.Resource) {
	r.resources = append(r.resources, resource)
}

// Resources implements apiset.Source.
func (r *Registry) Resources(context.Context, logicalcluster.Name) ([]apiset.Resource, error) {
	return r.resources, nil
}

// Groups describes what is served, in the order in which it was added, which for
// the versions of one group is that of preference.
func (r *Registry) Groups() ([]*genericapiserver.APIGroupInfo, error) {
	parameters, wire := runtime.NewParameterCodec(r.Scheme), r.newWire()
	var groups []*genericapiserver.APIGroupInfo
	for _, first := range r.versions {
		versions := slices.DeleteFunc(slices.Clone(r.versions), func(v schema.GroupVersion) bool { return v.Group != first.Group })
		if versions[0] != first {
			continue
		}
		if err := r.Scheme.SetVersionPriority(versions...); err != nil {
			return nil, fmt.Errorf("registering %s: %w", first.Group, err)
		}
		group := genericapiserver.NewDefaultAPIGroupInfo(first.Group, r.Scheme, parameters, r.Codecs)
		group.NegotiatedSerializer = wire
		for _, version := range versions {
			group.VersionedResourcesStorageMap[version.Version] = r.served[version]
			if !r.speaksProtobuf(version) {
				group.NegotiatedSerializer = withoutProtobuf{wire}
			}
		}
		groups = append(groups, &group)
	}
	return groups, nil
}

func (r *Registry) speaksProtobuf(version schema.GroupVersion) bool {
	for _, storage := range r.served[version] {
		external, err := r.Scheme.ConvertToVersion(storage.New(), version)
		if err == nil && !hasProtobuf(external) {
			return false
		}
	}
	return true
}

func hasProtobuf(obj runtime.Object) bool {
	_, ok := obj.(runtime.ProtobufMarshaller)
	return ok
}

// withoutProtobuf makes a client that prefers protobuf settle for JSON, as it
// does for custom resources.
type withoutProtobuf struct{ runtime.NegotiatedSerializer }

func (s withoutProtobuf) SupportedMediaTypes() []runtime.SerializerInfo {
	return slices.DeleteFunc(slices.Clone(s.NegotiatedSerializer.SupportedMediaTypes()), func(info runtime.SerializerInfo) bool {
		return info.MediaType == runtime.ContentTypeProtobuf
	})
}
