package openapi

import (
	"encoding/json"
	"strings"

	"github.com/emicklei/go-restful/v3"
	"k8s.io/kube-openapi/pkg/builder"
	"k8s.io/kube-openapi/pkg/builder3"
	"k8s.io/kube-openapi/pkg/common"
	"k8s.io/kube-openapi/pkg/common/restfuladapter"
	"k8s.io/kube-openapi/pkg/handler"
	"k8s.io/kube-openapi/pkg/validation/spec"
)

// BuiltIn is what the built-in kinds are described from.
type BuiltIn struct {
	Routes *restful.Container
	V2     *common.Config
	V3     *common.OpenAPIV3Config
}

func (b BuiltIn) v2() (*spec.Swagger, error) {
	config := *b.V2
	swagger, err := builder.BuildOpenAPISpecFromRoutes(restfuladapter.AdaptWebServices(b.Routes.RegisteredWebServices()), &config)
	if err != nil {
		return nil, err
	}
	swagger.Definitions = handler.PruneDefaults(swagger.Definitions)
	return swagger, nil
}

// services are by the path of their v3 document, such as "api/v1".
func (b BuiltIn) services() map[string]*restful.WebService {
	services := map[string]*restful.WebService{}
	for _, service := range b.Routes.RegisteredWebServices() {
		services[strings.Trim(service.RootPath(), "/")] = service
	}
	return services
}

// v3 must not run twice at once: upstream's builder writes to the definitions in V3.
func (b BuiltIn) v3(service *restful.WebService) ([]byte, error) {
	document, err := builder3.BuildOpenAPISpecFromRoutes(restfuladapter.AdaptWebServices([]*restful.WebService{service}), b.V3)
	if err != nil {
		return nil, err
	}
	return json.Marshal(document)
}
