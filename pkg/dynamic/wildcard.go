package dynamic

import (
	"net/http"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/apiserver/pkg/endpoints/handlers"

	"arbor.dev/arbor/pkg/dynamic/codec"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/staging/multicluster"
)

// WildcardHandler lists and watches, across clusters, the objects of all
// CustomResourceDefinitions of one name. These need not agree on a schema, a
// version, a kind or a scope, so each object comes as it is stored, whatever the
// version in the URL. All other requests go to next.
func (s *Server) WildcardHandler(endpoint Endpoint, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if !multicluster.IsWildcard(req.Context()) {
			next.ServeHTTP(w, req)
			return
		}
		info, ok := endpoint.customRequest(req.Context())
		if !ok || info.Subresource != "" || len(validation.IsDNS1123Subdomain(info.Resource+"."+info.APIGroup)) > 0 {
			next.ServeHTTP(w, req)
			return
		}
		resource := schema.GroupVersionResource{Group: info.APIGroup, Version: info.APIVersion, Resource: info.Resource}
		if info.Verb != "list" && info.Verb != "watch" {
			WriteError(w, req, apierrors.NewMethodNotSupported(resource.GroupResource(), info.Verb))
			return
		}
		location := keyspace.Location{GroupResource: resource.GroupResource(), Origin: keyspace.CustomResources}
		objects, err := storedObjects{backend: s.backend, location: location, namespaced: true}.newStore()
		if err != nil {
			WriteError(w, req, err)
			return
		}
		scope := &handlers.RequestScope{
			Namer:               handlers.ContextBasedNaming{Namer: meta.NewAccessor()},
			Serializer:          codec.Wire{},
			StandardSerializers: codec.ObjectMediaTypes,
			Convertor:           unconverted{},
			TableConvertor:      objects,
			Resource:            resource,
			Kind:                resource.GroupVersion().WithKind(""),
			MetaGroupVersion:    metav1.SchemeGroupVersion,
		}
		instrument(info, false, handlers.ListResource(objects, objects, scope, info.Verb == "watch", endpoint.MinWatchTimeout))(w, req)
	})
}

// unconverted leaves each object in the version that it has.
type unconverted struct{}

func (unconverted) ConvertToVersion(in runtime.Object, _ runtime.GroupVersioner) (runtime.Object, error) {
	return in, nil
}

func (unconverted) Convert(_, _, _ any) error {
	return apierrors.NewBadRequest("custom objects are not converted across workspaces")
}

func (unconverted) ConvertFieldLabel(_ schema.GroupVersionKind, label, value string) (string, string, error) {
	return runtime.DefaultMetaV1FieldSelectorConversion(label, value)
}
