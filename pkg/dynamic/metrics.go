package dynamic

import (
	"strings"

	"k8s.io/apimachinery/pkg/util/sets"
	genericapiserver "k8s.io/apiserver/pkg/server"
	"k8s.io/component-base/metrics"

	"arbor.dev/arbor/pkg/keyspace"
)

// labelledByURL are upstream's metrics that take a group, version and resource
// from the request, where no caller can put others in their place.
var labelledByURL = []string{
	"apiserver_longrunning_requests",
	"apiserver_request_aborts_total",
	"apiserver_request_body_size_bytes",
	"apiserver_request_terminations_total",
	"apiserver_request_total",
	"apiserver_watch_events_sizes",
	"apiserver_watch_events_total",
	"apiserver_watch_list_duration_seconds",
}

// labelledByPath take the subresource from the URL too, or put the whole path in its place.
var labelledByPath = []string{"apiserver_request_aborts_total", "apiserver_request_terminations_total"}

// LimitMetricLabels has the process's request metrics report any group, version
// or resource but the built-in ones as "unexpected". It must be called before the first request.
func LimitMetricLabels(builtIn []*genericapiserver.APIGroupInfo) {
	labels := map[string]sets.Set[string]{"group": sets.New(""), "version": sets.New(""), "resource": sets.New("", keyspace.CustomResources)}
	subresources := sets.New("", "status", "scale")
	for _, group := range builtIn {
		for _, version := range group.PrioritizedVersions {
			labels["group"].Insert(version.Group)
			labels["version"].Insert(version.Version)
			for path := range group.VersionedResourcesStorageMap[version.Version] {
				resource, subresource, _ := strings.Cut(path, "/")
				subresources.Insert(subresource)
				labels["resource"].Insert(resource)
			}
		}
	}
	allowed := map[string]string{}
	for _, metric := range labelledByURL {
		for label, values := range labels {
			allowed[metric+","+label] = strings.Join(values.UnsortedList(), ",")
		}
	}
	for _, metric := range labelledByPath {
		allowed[metric+",subresource"] = strings.Join(subresources.UnsortedList(), ",")
	}
	metrics.SetLabelAllowList(allowed)
}
