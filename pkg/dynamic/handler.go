package dynamic

import (
	"context"
	"net/http"
	"strings"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apiserver/pkg/admission"
	"k8s.io/apiserver/pkg/authorization/authorizer"
	"k8s.io/apiserver/pkg/endpoints/handlers"
	"k8s.io/apiserver/pkg/endpoints/handlers/responsewriters"
	"k8s.io/apiserver/pkg/endpoints/metrics"
	"k8s.io/apiserver/pkg/endpoints/request"
	"k8s.io/apiserver/pkg/registry/rest"
	"k8s.io/apiserver/pkg/warning"

	"arbor.dev/arbor/pkg/dynamic/codec"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/staging/multicluster"
)

var patchTypes = []string{string(types.JSONPatchType), string(types.MergePatchType), string(types.ApplyYAMLPatchType)}

// Endpoint is one way in to custom objects.
type Endpoint struct {
	// Resolve may answer a wildcard request too, with definitions whose objects
	// follow one schema in all clusters.
	Resolve Resolver
	// BuiltIn reports the groups that are never a tenant's, and so need no resolving.
	BuiltIn   func(group string) bool
	Admission admission.Interface
	// Authorizer is asked whether an apply may create. The request itself must have
	// been authorized before.
	Authorizer authorizer.UnconditionalAuthorizer

	MinWatchTimeout     time.Duration
	MaxRequestBodyBytes int64
}

// Handler serves the resources that the endpoint resolves, and leaves all other requests to next.
func (s *Server) Handler(endpoint Endpoint, next http.Handler) http.Handler {
	return &handler{Endpoint: endpoint, server: s, next: next}
}

type handler struct {
	Endpoint
	server *Server
	next   http.Handler
}

// customRequest reports whether the request could be for a custom resource.
func (e *Endpoint) customRequest(ctx context.Context) (*request.RequestInfo, bool) {
	info, ok := request.RequestInfoFrom(ctx)
	return info, ok && info.IsResourceRequest && strings.Contains(info.APIGroup, ".") && !e.BuiltIn(info.APIGroup)
}

func (h *handler) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	ctx := req.Context()
	info, ok := h.customRequest(ctx)
	if !ok {
		h.next.ServeHTTP(w, req)
		return
	}
	resource := schema.GroupVersionResource{Group: info.APIGroup, Version: info.APIVersion, Resource: info.Resource}
	if cluster, ok := multicluster.ClusterFrom(ctx); ok && info.Verb == "watch" {
		// Before resolving, so that no change of the definition falls in between.
		var done func()
		ctx, done = h.server.Watches.open(ctx, cluster, resource.GroupResource())
		defer done()
	}

	var definition *Definition
	var version *compiledVersion
	err := h.Resolve.Use(req.Context(), func(set Set) (err error) {
		version = nil
		if definition = set.ByResource(resource); definition != nil && addresses(info, definition) {
			version, err = h.server.version(req.Context(), definition, resource.Version)
		}
		return err
	})
	switch {
	case err != nil:
		WriteError(w, req, err)
	case version == nil:
		h.next.ServeHTTP(w, req)
	default:
		h.serve(w, req.WithContext(context.WithValue(ctx, definitionKey{}, definition)), info, version)
	}
}

// addresses reports whether the URL has the shape that the definition's scope calls for.
func addresses(info *request.RequestInfo, d *Definition) bool {
	const resourceNameSubresource = 3
	if len(info.Parts) > resourceNameSubresource {
		return false
	}
	if info.Namespace != "" {
		return d.Namespaced
	}
	return !d.Namespaced || info.Verb == "list" || info.Verb == "watch"
}

func (h *handler) serve(w http.ResponseWriter, req *http.Request, info *request.RequestInfo, version *compiledVersion) {
	if version.warning != "" {
		warning.AddWarning(req.Context(), "", version.warning)
	}
	resource := schema.GroupResource{Group: info.APIGroup, Resource: info.Resource}
	scope, ok := version.scopes[info.Subresource]
	if !ok {
		WriteError(w, req, apierrors.NewNotFound(resource, info.Name))
		return
	}
	scope.Authorizer, scope.MaxRequestBodyBytes = h.Authorizer, h.MaxRequestBodyBytes
	serve := h.route(info.Verb, version, &scope)
	if serve == nil {
		WriteError(w, req, apierrors.NewMethodNotSupported(resource, info.Verb))
		return
	}
	instrument(info, version.deprecated, serve)(w, req)
}

// route returns nil for a verb that the resource or subresource does not have.
func (h *handler) route(verb string, version *compiledVersion, scope *handlers.RequestScope) http.HandlerFunc {
	objects := version.storage.CustomResource
	var one rest.Patcher = objects
	switch scope.Subresource {
	case "status":
		one = version.storage.Status
	case "scale":
		one = version.storage.Scale
	}
	switch verb {
	case "get":
		return handlers.GetResource(one, scope)
	case "update":
		return handlers.UpdateResource(one, scope, h.Admission)
	case "patch":
		return handlers.PatchResource(one, scope, h.Admission, patchTypes)
	}
	if scope.Subresource != "" {
		return nil
	}
	switch verb {
	case "list", "watch":
		return handlers.ListResource(objects, objects, scope, verb == "watch", h.MinWatchTimeout)
	case "create":
		return handlers.CreateResource(objects, scope, h.Admission)
	case "delete":
		return handlers.DeleteResource(objects, true, scope, h.Admission)
	case "deletecollection":
		return handlers.DeleteCollection(objects, true, scope, h.Admission)
	}
	return nil
}

// instrument counts the requests for all custom resources as those for one.
func instrument(info *request.RequestInfo, deprecated bool, serve http.HandlerFunc) http.HandlerFunc {
	return metrics.InstrumentHandlerFunc(strings.ToUpper(info.Verb), "", "", keyspace.CustomResources, info.Subresource,
		metrics.CleanScope(info), metrics.APIServerComponent, deprecated, "", serve)
}

// WriteError answers with a Status, in a format that the request accepts.
func WriteError(w http.ResponseWriter, req *http.Request, err error) {
	responsewriters.ErrorNegotiated(err, codec.Wire{}, schema.GroupVersion{Version: "v1"}, w, req)
}
