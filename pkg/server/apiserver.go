package server

import (
	"context"
	"time"

	"k8s.io/apiserver/pkg/admission"
	"k8s.io/apiserver/pkg/endpoints/openapi"
	genericapiserver "k8s.io/apiserver/pkg/server"
	"k8s.io/client-go/rest"

	"arbor.dev/arbor/pkg/dynamic"
	"arbor.dev/arbor/pkg/openapi/generated"
)

// watchShutdownPeriod is the time over which open watches are closed at shutdown.
const watchShutdownPeriod = 2 * time.Second

func (a *assembly) installAPIServer(context.Context) (err error) {
	config := genericapiserver.NewConfig(a.registry.Codecs)
	a.config = config
	config.EffectiveVersion = newEffectiveVersion()
	config.SecureServing = a.serving
	config.ExternalAddress = hostOf(a.externalURL)
	// Required, but never used: the server does not call itself, so no privileged token exists to leak.
	config.LoopbackClientConfig = &rest.Config{}
	config.EnableIndex = false
	config.LongRunningFunc = orBackup(config.LongRunningFunc)
	config.ShutdownWatchTerminationGracePeriod = watchShutdownPeriod
	config.Authentication.Authenticator, config.Authentication.APIAudiences = a.authenticator.Request, a.audiences
	config.Authorization.Authorizer = a.authorizer
	config.AdmissionControl = admission.NewChainHandler(a.admission...)
	config.BuildHandlerChainFunc = a.buildHandlerChain
	config.AddReadyzChecks(a.readiness...)

	namer := openapi.NewDefinitionNamer(a.registry.External)
	config.OpenAPIConfig = genericapiserver.DefaultOpenAPIConfig(generated.GetOpenAPIDefinitions, namer)
	config.OpenAPIV3Config = genericapiserver.DefaultOpenAPIV3Config(generated.GetOpenAPIDefinitions, namer)
	config.OpenAPIConfig.Info.Title, config.OpenAPIV3Config.Info.Title = "Arbor", "Arbor"
	// Each workspace has documents of its own, built on first use.
	config.SkipOpenAPIInstallation = true

	if err := a.options.Audit.ApplyTo(config); err != nil {
		return err
	}
	if a.generic, err = config.Complete(nil).New("arbor", genericapiserver.NewEmptyDelegate()); err != nil {
		return err
	}
	groups, err := a.registry.Groups()
	if err != nil {
		return err
	}
	dynamic.LimitMetricLabels(groups)
	// The core group is the first that was added.
	if err := a.generic.InstallLegacyAPIGroup(genericapiserver.DefaultLegacyAPIPrefix, groups[0]); err != nil {
		return err
	}
	return a.generic.InstallAPIGroups(groups[1:]...)
}
