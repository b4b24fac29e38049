package e2e

import (
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/discovery"
	"k8s.io/client-go/rest"

	"arbor.dev/arbor/test/framework"
)

// diffDiscovery checks that each Kubernetes resource that Arbor serves is described as kube-apiserver describes it, and
// has the same subresources.
func diffDiscovery(t *testing.T, kube, arbor *rest.Config) {
	for _, legacy := range []bool{false, true} {
		want, got := diffResources(t, kube, legacy), diffResources(t, arbor, legacy)
		for name := range want {
			resource, _, _ := strings.Cut(name, "/")
			if _, served := got[resource]; !served {
				delete(want, name)
			}
		}
		if len(want) == 0 {
			t.Fatal("the servers have no resource in common")
		}
		if diff := cmp.Diff(want, got); diff != "" {
			t.Errorf("discovery (legacy: %t) differs (-kube-apiserver +arbor):\n%s", legacy, diff)
		}
	}
}

func diffResources(t *testing.T, config *rest.Config, legacy bool) map[string]metav1.APIResource {
	client := discovery.NewDiscoveryClientForConfigOrDie(config)
	client.UseLegacyDiscovery = legacy
	_, lists, err := client.ServerGroupsAndResources()
	framework.NoError(t, err, "discover %s", config.Host)
	resources := map[string]metav1.APIResource{}
	for _, list := range lists {
		if list.GroupVersion != "v1" && !strings.Contains(list.GroupVersion, ".k8s.io/") {
			continue
		}
		for _, resource := range list.APIResources {
			slices.Sort(resource.Verbs)
			if resource.Name == diffCRDs.resource {
				// Kubernetes still stores CRDs as v1beta1, and Arbor as v1.
				resource.StorageVersionHash = ""
			}
			resources[strings.ReplaceAll(list.GroupVersion, "/", " ")+" "+resource.Name] = resource
		}
	}
	return resources
}
