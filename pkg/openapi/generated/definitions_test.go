package generated

import (
	"strings"
	"testing"

	"k8s.io/kube-openapi/pkg/validation/spec"
)

func TestDefinitions(t *testing.T) {
	definitions := GetOpenAPIDefinitions(spec.MustCreateRef)

	for name, definition := range definitions {
		if strings.Contains(name, "/") {
			t.Errorf("%s is a Go name, not a model name", name)
		}
		for _, dependency := range definition.Dependencies {
			if _, ok := definitions[dependency]; !ok {
				t.Errorf("%s refers to %s, which has no definition", name, dependency)
			}
		}
		for field, schema := range definition.Schema.Properties {
			if !strings.HasPrefix(name, "io.kcp.") {
				continue
			}
			if schema.Description == "" {
				t.Errorf("%s.%s has nothing for kubectl explain to show", name, field)
			}
			if _, ok := schema.Extensions["x-kubernetes-list-type"]; !ok && schema.Type.Contains("array") && field != "items" {
				t.Errorf("%s.%s has no +listType", name, field)
			}
		}
	}

	for name, want := range map[string]bool{
		"io.kcp.tenancy.v1alpha1.Workspace":                                                 true,
		"io.kcp.core.v1alpha1.LogicalCluster":                                               true,
		"io.kcp.topology.v1alpha1.PartitionSet":                                             true,
		"io.k8s.api.core.v1.ConfigMap":                                                      true,
		"io.k8s.api.autoscaling.v1.Scale":                                                   true,
		"io.k8s.apimachinery.pkg.version.Info":                                              true,
		"io.k8s.apiextensions-apiserver.pkg.apis.apiextensions.v1.CustomResourceDefinition": true,
		"io.k8s.api.core.v1.Pod":                                                            false,
	} {
		if _, got := definitions[name]; got != want {
			t.Errorf("%s: defined = %v, want %v", name, got, want)
		}
	}
}
