// Package generated provides the OpenAPI definitions of every kind that is
// compiled into the server. To add a kind, list it in hack/update-codegen.sh.
package generated

import (
	"maps"

	apiextensionsopenapi "k8s.io/apiextensions-apiserver/pkg/generated/openapi"
	"k8s.io/kube-openapi/pkg/common"

	"arbor.dev/arbor/pkg/openapi/generated/internal/models"
)

// GetOpenAPIDefinitions returns the definitions by model name, such as
// io.k8s.api.core.v1.ConfigMap or io.kcp.tenancy.v1alpha1.Workspace. Whatever a
// definition refers to is in the map too.
func GetOpenAPIDefinitions(ref common.ReferenceCallback) map[string]common.OpenAPIDefinition {
	definitions := apiextensionsopenapi.GetOpenAPIDefinitions(ref)
	maps.Copy(definitions, models.GetOpenAPIDefinitions(ref))
	return definitions
}
