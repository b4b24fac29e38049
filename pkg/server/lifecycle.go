package server

import (
	"context"
	"net/http"

	"arbor.dev/arbor/pkg/controller/manifests"
	typecontroller "arbor.dev/arbor/pkg/controller/workspacetype"
	"arbor.dev/arbor/pkg/replica"
	"arbor.dev/arbor/pkg/virtual/lifecycle"
)

// installLifecycle serves initializers and terminators, and runs the built-in initializer.
func (a *assembly) installLifecycle(context.Context) error {
	endpoints := lifecycle.NewServer(lifecycle.Config{
		Feed: a.feed, Directory: a.directory, Types: a.types, Authorizer: a.authorizer,
		Clusters: a.kcp.LogicalClusters, Serializer: a.registry.Codecs, SyncCopies: a.copies.Sync,
	})
	for _, stage := range lifecycle.Stages {
		a.services[stage.Service] = service{arguments: 1, wrap: func(api http.Handler) http.Handler { return endpoints.Handler(stage, api) }}
	}

	configMaps := a.core.ConfigMaps
	a.publisher.Share(replica.Rule{Location: a.tenancy.Types.Location, Publishes: replica.Always, Needs: manifests.Needs(a.backend, configMaps.Location)})
	a.publisher.Share(replica.Rule{Location: configMaps.Location, OnlyIfNeeded: true})
	a.admission = append(a.admission, manifests.NewAdmission(a.authorizer))
	a.controllers = append(a.controllers,
		typecontroller.New(typecontroller.Config{Backend: a.backend, Types: a.tenancy.Types, Fleet: a.fleet}),
		manifests.New(manifests.Config{
			Backend: a.backend, Tree: a.tree, Types: a.types, Clusters: a.kcp.LogicalClusters, ConfigMaps: configMaps,
			SyncCopies: a.copies.Sync, API: http.HandlerFunc(a.serveAsUser), Tenants: a.tenantPolicy(),
		}),
	)
	return nil
}
