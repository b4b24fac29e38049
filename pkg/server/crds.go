package server

import (
	"context"
	"net/http"
	"time"

	apidiscoveryv2 "k8s.io/api/apidiscovery/v2"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/pkg/controller/crd"
	"arbor.dev/arbor/pkg/discovery"
	"arbor.dev/arbor/pkg/dynamic"
	"arbor.dev/arbor/pkg/openapi"
	"arbor.dev/arbor/pkg/registry/apiextensions"
)

func (a *assembly) installCRDs(context.Context) error {
	a.dynamic = dynamic.NewServer(a.backend, a.webhooks)
	crds, err := apiextensions.Add(a.registry, a.dynamic, a.isBuiltInGroup)
	if err != nil {
		return err
	}
	a.crds = crds
	a.openAPI = openapi.NewServer(a.builtInAPI)
	a.apis.Add(a.dynamic)
	a.controllers = append(a.controllers, crd.New(a.backend, crds))
	a.afterAuthorization = append(a.afterAuthorization, func(next http.Handler) http.Handler {
		return a.withDefinitions(a.dynamic.Resolve, a.dynamic.WildcardHandler(a.endpoint(a.dynamic.Resolve), next))
	})
	return nil
}

// withDefinitions serves the resources that resolve returns, with their
// discovery and OpenAPI. Call it while the handler chain is being built.
func (a *assembly) withDefinitions(resolve dynamic.Resolver, next http.Handler) http.Handler {
	return a.dynamic.Handler(a.endpoint(resolve), a.openAPI.Handler(resolve, discovery.Handler(resolve, next)))
}

func (a *assembly) endpoint(resolve dynamic.Resolver) dynamic.Endpoint {
	return dynamic.Endpoint{
		Resolve:             resolve,
		BuiltIn:             a.isBuiltInGroup,
		Admission:           a.config.AdmissionControl,
		Authorizer:          a.authorizer,
		MinWatchTimeout:     time.Duration(a.config.MinRequestTimeout) * time.Second,
		MaxRequestBodyBytes: a.config.MaxRequestBodyBytes,
	}
}

func (a *assembly) isBuiltInGroup(group string) bool {
	return a.registry.Scheme.IsGroupRegistered(group) || group == metav1.GroupName || group == apidiscoveryv2.GroupName
}

// builtInAPI is complete once installAPIServer has run.
func (a *assembly) builtInAPI() openapi.BuiltIn {
	return openapi.BuiltIn{Routes: a.generic.Handler.GoRestfulContainer, V2: a.config.OpenAPIConfig, V3: a.config.OpenAPIV3Config}
}
