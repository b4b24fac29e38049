package virtual

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"k8s.io/apiserver/pkg/endpoints/handlers/negotiation"
	"k8s.io/apiserver/pkg/endpoints/handlers/responsewriters"

	"arbor.dev/arbor/pkg/filter"
)

var (
	legacyVersion = schema.GroupVersion{Version: "v1"}

	codecs = func() serializer.CodecFactory {
		scheme := runtime.NewScheme()
		metav1.AddToGroupVersion(scheme, legacyVersion)
		return serializer.NewCodecFactory(scheme)
	}()
)

// Discovery answers the non-resource requests of an endpoint that serves these
// resources alone. Each needs its Version set and, outside the core group, its
// Group. The documents are the unaggregated ones, which every client falls back on.
func Discovery(resources ...metav1.APIResource) http.Handler {
	core, groups := &metav1.APIVersions{Versions: []string{}}, &metav1.APIGroupList{Groups: []metav1.APIGroup{}}
	documents := map[string]runtime.Object{"api": core, "apis": groups}
	for _, resource := range resources {
		version := schema.GroupVersion{Group: resource.Group, Version: resource.Version}
		path := "apis/" + version.String()
		if version.Group == "" {
			path = "api/" + version.Version
		}
		list, known := documents[path].(*metav1.APIResourceList)
		if !known {
			list = &metav1.APIResourceList{GroupVersion: version.String()}
			documents[path] = list
			addVersion(core, groups, version)
		}
		resource.Group, resource.Version = "", ""
		list.APIResources = append(list.APIResources, resource)
	}
	for i, group := range groups.Groups {
		documents["apis/"+group.Name] = &groups.Groups[i]
	}
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		document := documents[strings.Trim(req.URL.Path, "/")]
		if document == nil || req.Method != http.MethodGet {
			filter.Refuse(w, req, filter.NotFound(fmt.Sprintf("this virtual workspace does not serve %s %q", req.Method, req.URL.Path)))
			return
		}
		// Encoding sets the kind on the object.
		responsewriters.WriteObjectNegotiated(codecs, negotiation.DefaultEndpointRestrictions, legacyVersion, w, req, http.StatusOK, document.DeepCopyObject(), false)
	})
}

// addVersion makes the first version of a group its preferred one.
func addVersion(core *metav1.APIVersions, groups *metav1.APIGroupList, version schema.GroupVersion) {
	if version.Group == "" {
		core.Versions = append(core.Versions, version.Version)
		return
	}
	entry := metav1.GroupVersionForDiscovery{GroupVersion: version.String(), Version: version.Version}
	i := slices.IndexFunc(groups.Groups, func(group metav1.APIGroup) bool { return group.Name == version.Group })
	if i < 0 {
		i = len(groups.Groups)
		groups.Groups = append(groups.Groups, metav1.APIGroup{Name: version.Group, PreferredVersion: entry})
	}
	groups.Groups[i].Versions = append(groups.Groups[i].Versions, entry)
}
