package server

import (
	"context"
	"net/http"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/controller/apibinding"
	exportcontroller "arbor.dev/arbor/pkg/controller/apiexport"
	"arbor.dev/arbor/pkg/controller/defaultbinding"
	"arbor.dev/arbor/pkg/controller/endpointslice"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry/apis"
	"arbor.dev/arbor/pkg/replica"
	"arbor.dev/arbor/pkg/sharing"
	"arbor.dev/arbor/pkg/tree"
	"arbor.dev/arbor/pkg/virtual/apiexport"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

// installSharing serves exports, bindings and providers' endpoints.
func (a *assembly) installSharing(ctx context.Context) error {
	stores, err := apis.Install(a.registry, a.isBuiltInGroup)
	if err != nil {
		return err
	}
	shared, err := sharing.New(ctx, sharing.Config{
		Backend: a.backend, Stores: stores, Core: a.core, Directory: a.directory, Authorizer: a.authorizer, Watches: a.dynamic.Watches,
		BuiltIn: a.isBuiltInGroup, CRDNames: a.crds.Names, Locate: a.locator.Current, SyncCopies: a.copies.Sync, Tenants: a.tenantPolicy(),
	})
	if err != nil {
		return err
	}
	a.dynamic.AddSource(shared)
	a.backend.AddFence(shared.Fence)
	a.crds.YieldTo(shared.Names)
	a.authorizer.LimitWith(shared.Ceiling)
	a.hooks.Provider = a.providerOf(shared)
	a.admitSharing(shared)
	a.copyExports(stores)

	a.admission = append(a.admission, apiexport.NewAdmission())
	a.services[apiexport.Service] = service{arguments: 2, wrap: func(api http.Handler) http.Handler { return apiexport.Handler(shared, api) }}
	// Before the workspaces' own definitions.
	a.afterAuthorization = append([]middleware{func(next http.Handler) http.Handler { return apiexport.WithDefinitions(next, a.withDefinitions) }}, a.afterAuthorization...)

	slices, err := endpointslice.New(ctx, endpointslice.Config{Service: shared, Partitions: a.topology.Partitions, Fleet: a.fleet, Peers: a.peers})
	if err != nil {
		return err
	}
	a.controllers = append(a.controllers, slices, apibinding.New(shared, a.crds), exportcontroller.New(shared),
		defaultbinding.New(defaultbinding.Config{Service: shared, Types: a.types, Clusters: a.kcp.LogicalClusters}))
	return nil
}

func (a *assembly) admitSharing(shared *sharing.Service) {
	stores := shared.Stores
	stores.Bindings.AdmitWith(shared.CreateBinding, shared.UpdateBinding)
	stores.Exports.AdmitWith(shared.CreateExport, shared.UpdateExport)
	stores.Slices.AdmitWith(shared.CreateSlice, sharing.UpdateSlice)
	apis.ServeSettled(a.registry, stores.Bindings, shared.Settle)
	apis.ServeSettled(a.registry, stores.Exports, exportcontroller.Reconciler{Service: shared}.Reconcile)
	a.workspaces.DefaultBindings = func(ctx context.Context, t, old *tenancyv1alpha1.WorkspaceType) error {
		return defaultbinding.AdmitType(ctx, shared, t, old)
	}
}

// copyExports gives every shard all that it takes to bind an export and to hold consumers to its provider's rules.
func (a *assembly) copyExports(stores *apis.Stores) {
	inWorkspace := func(key keyspace.Key) bool { return !tree.IsSystem(key.Cluster) }
	a.publisher.Share(replica.Rule{Location: stores.Exports.Location, Publishes: inWorkspace})
	a.publisher.Share(replica.Rule{Location: stores.Schemas.Location, Publishes: inWorkspace})
	for _, location := range append(a.hooks.Source.Locations(), a.rbac.Roles.Location, a.rbac.RoleBindings.Location) {
		a.publisher.Share(replica.Rule{Location: location})
	}
}

// providerOf lets a provider's hooks lapse when its workspace is being deleted, as they do there.
func (a *assembly) providerOf(shared *sharing.Service) func(context.Context, logicalcluster.Name, schema.GroupResource) (logicalcluster.Name, error) {
	return func(ctx context.Context, consumer logicalcluster.Name, resource schema.GroupResource) (logicalcluster.Name, error) {
		export, err := shared.Provider(ctx, consumer, resource)
		if export == nil {
			return "", err
		}
		if provider := a.directory.Get(logicalcluster.From(export)); provider != nil && !provider.Doomed {
			return provider.Name, nil
		}
		return "", nil
	}
}
