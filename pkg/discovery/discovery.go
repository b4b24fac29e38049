// Package discovery adds a workspace's own kinds to the discovery documents of
// the built-in ones, in the legacy and the aggregated form.
package discovery

import (
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"slices"
	"strings"

	apidiscoveryv2 "k8s.io/api/apidiscovery/v2"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	utilruntime "k8s.io/apimachinery/pkg/util/runtime"
	"k8s.io/apiserver/pkg/endpoints/discovery/aggregated"
	"k8s.io/apiserver/pkg/endpoints/handlers/negotiation"
	"k8s.io/apiserver/pkg/endpoints/handlers/responsewriters"

	"arbor.dev/arbor/pkg/dynamic"
)

var (
	legacyVersion = schema.GroupVersion{Version: "v1"}

	codecs = func() serializer.CodecFactory {
		scheme := runtime.NewScheme()
		metav1.AddToGroupVersion(scheme, legacyVersion)
		utilruntime.Must(apidiscoveryv2.AddToScheme(scheme))
		return serializer.NewCodecFactory(scheme)
	}()
)

// Handler serves discovery for the definitions that resolve returns. Next must
// serve that of the built-in kinds, the same to everyone; it answers alone where
// there are no definitions, and gets all other requests.
//
// A document is made from the definitions for each request: it is small, and so
// there is nothing to keep for a workspace.
func Handler(resolve dynamic.Resolver, next http.Handler) http.Handler {
	return &handler{resolve: resolve, next: next, builtIn: builtIn{handler: next}}
}

type handler struct {
	resolve dynamic.Resolver
	next    http.Handler
	builtIn builtIn
}

func (h *handler) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	const apisGroupVersion = 3
	path := strings.Trim(req.URL.Path, "/")
	if path == "api" || path == "apis" {
		w = private{w}
	}
	if root, _, _ := strings.Cut(path, "/"); root != "apis" || req.Method != http.MethodGet || strings.Count(path, "/") >= apisGroupVersion {
		h.next.ServeHTTP(w, req)
		return
	}
	set, err := h.resolve(req.Context())
	if err != nil {
		dynamic.WriteError(w, req, err)
		return
	}
	served := set.ByGroupVersion()
	var document runtime.Object
	switch segments := strings.Split(path, "/")[1:]; {
	case len(served) == 0:
	case len(segments) == 0 && wantsAggregated(req):
		h.serveAggregated(w, req, served)
		return
	case len(segments) == 0:
		document, err = h.groupList(req, served)
	case len(segments) == 1:
		groups := legacyGroups(served)
		if i := slices.IndexFunc(groups, func(g metav1.APIGroup) bool { return g.Name == segments[0] }); i >= 0 {
			document = &groups[i]
		}
	default:
		if version := (schema.GroupVersion{Group: segments[0], Version: segments[1]}); served[version] != nil {
			document = legacyResources(version, served[version])
		}
	}
	switch {
	case err != nil:
		dynamic.WriteError(w, req, err)
	case document == nil:
		h.next.ServeHTTP(w, req)
	default:
		responsewriters.WriteObjectNegotiated(codecs, negotiation.DefaultEndpointRestrictions, legacyVersion, w, req, http.StatusOK, document, false)
	}
}

func wantsAggregated(req *http.Request) bool {
	mediaType, _ := negotiation.NegotiateMediaTypeOptions(req.Header.Get("Accept"), codecs.SupportedMediaTypes(), aggregated.DiscoveryEndpointRestrictions)
	return mediaType.Convert != nil && mediaType.Convert.GroupVersion() == apidiscoveryv2.SchemeGroupVersion
}

func (h *handler) groupList(req *http.Request, served map[schema.GroupVersion]dynamic.Set) (runtime.Object, error) {
	builtIn, err := h.builtIn.get(req)
	if err != nil {
		return nil, err
	}
	return &metav1.APIGroupList{Groups: slices.Concat(builtIn.legacy.Groups, legacyGroups(served))}, nil
}

func (h *handler) serveAggregated(w http.ResponseWriter, req *http.Request, served map[schema.GroupVersion]dynamic.Set) {
	builtIn, err := h.builtIn.get(req)
	if err != nil {
		dynamic.WriteError(w, req, err)
		return
	}
	list := &apidiscoveryv2.APIGroupDiscoveryList{Items: slices.Concat(builtIn.aggregated.Items, aggregatedGroups(served))}
	content, err := list.Marshal()
	if err != nil {
		dynamic.WriteError(w, req, err)
		return
	}
	sum := sha256.Sum256(content)
	aggregated.ServeHTTPWithETag(list, hex.EncodeToString(sum[:]), apidiscoveryv2.SchemeGroupVersion, codecs, w, req)
}

// private takes back upstream's leave for shared caches to keep the answer,
// which is one tenant's and needs credentials.
type private struct{ http.ResponseWriter }

func (p private) restrict() { p.Header().Set("Cache-Control", "no-cache, private") }

func (p private) WriteHeader(code int) {
	p.restrict()
	p.ResponseWriter.WriteHeader(code)
}

func (p private) Write(data []byte) (int, error) {
	p.restrict()
	return p.ResponseWriter.Write(data)
}

// Unwrap lets upstream find the writers below.
func (p private) Unwrap() http.ResponseWriter { return p.ResponseWriter }
