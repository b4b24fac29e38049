package discovery

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	apidiscoveryv2 "k8s.io/api/apidiscovery/v2"
	autoscalingv1 "k8s.io/api/autoscaling/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
	kubeversion "k8s.io/apimachinery/pkg/version"
	"k8s.io/apiserver/pkg/endpoints/discovery"

	"arbor.dev/arbor/pkg/dynamic"
)

// The verbs are in the order in which Kubernetes lists them.
var (
	allVerbs         = []string{"delete", "deletecollection", "get", "list", "patch", "create", "update", "watch"}
	terminatingVerbs = []string{"delete", "deletecollection", "get", "list", "watch"}
	subresourceVerbs = []string{"get", "patch", "update"}

	scaleKind = metav1.GroupVersionKind(autoscalingv1.SchemeGroupVersion.WithKind("Scale"))
)

// legacyGroups are ordered by name, and their versions from the most preferred.
func legacyGroups(served map[schema.GroupVersion]dynamic.Set) []metav1.APIGroup {
	versions := slices.SortedFunc(maps.Keys(served), func(a, b schema.GroupVersion) int {
		return cmp.Or(strings.Compare(a.Group, b.Group), kubeversion.CompareKubeAwareVersionStrings(b.Version, a.Version))
	})
	var groups []metav1.APIGroup
	for _, version := range versions {
		entry := metav1.GroupVersionForDiscovery{GroupVersion: version.String(), Version: version.Version}
		if len(groups) == 0 || groups[len(groups)-1].Name != version.Group {
			groups = append(groups, metav1.APIGroup{Name: version.Group, PreferredVersion: entry})
		}
		group := &groups[len(groups)-1]
		group.Versions = append(group.Versions, entry)
	}
	return groups
}

func aggregatedGroups(served map[schema.GroupVersion]dynamic.Set) []apidiscoveryv2.APIGroupDiscovery {
	var groups []apidiscoveryv2.APIGroupDiscovery
	for _, legacy := range legacyGroups(served) {
		group := apidiscoveryv2.APIGroupDiscovery{ObjectMeta: metav1.ObjectMeta{Name: legacy.Name}}
		for _, entry := range legacy.Versions {
			version := apidiscoveryv2.APIVersionDiscovery{Version: entry.Version, Freshness: apidiscoveryv2.DiscoveryFreshnessCurrent}
			for _, d := range served[schema.GroupVersion{Group: legacy.Name, Version: entry.Version}] {
				version.Resources = append(version.Resources, describe(d, entry.Version))
			}
			group.Versions = append(group.Versions, version)
		}
		groups = append(groups, group)
	}
	return groups
}

func describe(d *dynamic.Definition, version string) apidiscoveryv2.APIResourceDiscovery {
	kind := &metav1.GroupVersionKind{Group: d.Group, Version: version, Kind: d.Names.Kind}
	resource := apidiscoveryv2.APIResourceDiscovery{
		Resource: d.Resource, SingularResource: d.Names.Singular, ShortNames: d.Names.ShortNames, Categories: d.Names.Categories,
		ResponseKind: kind, Scope: apidiscoveryv2.ScopeCluster, Verbs: allVerbs,
	}
	if d.Namespaced {
		resource.Scope = apidiscoveryv2.ScopeNamespace
	}
	if d.Terminating {
		resource.Verbs = terminatingVerbs
	}
	add := func(name string, kind *metav1.GroupVersionKind) {
		resource.Subresources = append(resource.Subresources, apidiscoveryv2.APISubresourceDiscovery{Subresource: name, ResponseKind: kind, Verbs: subresourceVerbs})
	}
	for _, v := range d.Versions {
		if v.Name == version && v.Status {
			add("status", kind)
		}
		if v.Name == version && v.Scale {
			add("scale", &scaleKind)
		}
	}
	return resource
}

func legacyResources(version schema.GroupVersion, set dynamic.Set) *metav1.APIResourceList {
	list := &metav1.APIResourceList{GroupVersion: version.String()}
	for _, d := range set {
		resource := describe(d, version.Version)
		list.APIResources = append(list.APIResources, metav1.APIResource{
			Name: resource.Resource, SingularName: resource.SingularResource, ShortNames: resource.ShortNames, Categories: resource.Categories,
			Kind: d.Names.Kind, Namespaced: d.Namespaced, Verbs: resource.Verbs, StorageVersionHash: storageVersionHash(d),
		})
		for _, sub := range resource.Subresources {
			entry := metav1.APIResource{Name: d.Resource + "/" + sub.Subresource, Kind: sub.ResponseKind.Kind, Namespaced: d.Namespaced, Verbs: sub.Verbs}
			if sub.ResponseKind.Group != d.Group {
				entry.Group, entry.Version = sub.ResponseKind.Group, sub.ResponseKind.Version
			}
			list.APIResources = append(list.APIResources, entry)
		}
	}
	return list
}

// Resources lists the definitions with their group and version, each group's most
// preferred version first. It leaves out the subresources that have another group.
func Resources(set dynamic.Set) (resources []metav1.APIResource) {
	served := set.ByGroupVersion()
	for _, group := range legacyGroups(served) {
		for _, entry := range group.Versions {
			version := schema.GroupVersion{Group: group.Name, Version: entry.Version}
			for _, resource := range legacyResources(version, served[version]).APIResources {
				if resource.Group == "" {
					resource.Group, resource.Version = version.Group, version.Version
					resources = append(resources, resource)
				}
			}
		}
	}
	return resources
}

func storageVersionHash(d *dynamic.Definition) string {
	stored := d.Versions[slices.IndexFunc(d.Versions, func(v dynamic.Version) bool { return v.Storage })]
	return discovery.StorageVersionHash(d.Group, stored.Name, d.Names.Kind)
}
