package server

import (
	"context"
	"net/http"

	"github.com/kcp-dev/logicalcluster/v3"

	"arbor.dev/arbor/pkg/admission/namespacelifecycle"
	workspaceadmission "arbor.dev/arbor/pkg/admission/workspace"
	"arbor.dev/arbor/pkg/bootstrap"
	clustercontroller "arbor.dev/arbor/pkg/controller/logicalcluster"
	namespacecontroller "arbor.dev/arbor/pkg/controller/namespace"
	workspacecontroller "arbor.dev/arbor/pkg/controller/workspace"
	"arbor.dev/arbor/pkg/namespace"
	"arbor.dev/arbor/pkg/shard"
	"arbor.dev/arbor/pkg/tree"
	"arbor.dev/arbor/pkg/workspacetype"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

func (a *assembly) installNamespaces(context.Context) error {
	a.namespaces = namespace.NewCache(a.backend, a.core.Namespaces)
	a.backend.AddFence(a.namespaces.Fence)
	a.admission = append(a.admission, namespacelifecycle.New(a.namespaces))
	a.controllers = append(a.controllers, namespacecontroller.New(a.backend, a.core.Namespaces, &a.apis))
	return nil
}

func (a *assembly) installWorkspaces(context.Context) error {
	a.resolve = func(_ *http.Request, target logicalcluster.Path) (*tree.Cluster, error) {
		return a.tree.Resolve(target), nil
	}
	a.fleet = &shard.Fleet{Self: a.options.Shard.Name, Shards: a.kcp.Shards}
	a.types = workspacetype.NewCatalog(a.backend, a.directory, a.tenancy.Types)

	a.workspaces = &workspaceadmission.Admission{Tree: a.tree, Types: a.types, Authorizer: a.authorizer, Placer: a.fleet}
	a.tenancy.Workspaces.AdmitWith(a.workspaces.CreateWorkspace, a.workspaces.UpdateWorkspace)
	a.tenancy.Types.AdmitWith(a.workspaces.CreateType, a.workspaces.UpdateType)

	a.controllers = append(a.controllers,
		workspacecontroller.New(workspacecontroller.Config{
			Feed: a.feed, Tree: a.tree, Workspaces: a.tenancy.Workspaces, Clusters: a.kcp.LogicalClusters, Placer: a.fleet,
		}),
		clustercontroller.New(clustercontroller.Config{
			Backend: a.backend, Tree: a.tree, APIs: &a.apis, ExternalURL: a.externalURL,
			Clusters: a.kcp.LogicalClusters, Namespaces: a.core.Namespaces, Bindings: a.rbac.ClusterRoleBindings,
		}),
	)
	return nil
}

func (a *assembly) writeBootstrap(ctx context.Context) error {
	a.bootstrap = &bootstrap.Writer{
		Decoder: a.registry.Codecs.UniversalDecoder(), Clusters: a.kcp.LogicalClusters, Namespaces: a.core.Namespaces, Types: a.tenancy.Types, RBAC: a.rbac,
	}
	if err := a.bootstrap.Apply(ctx, tree.SystemAdmin, "system"); err != nil {
		return err
	}
	if err := a.bootstrap.Root(ctx, a.options.Shard.Name, a.externalURL); err != nil {
		return err
	}
	if err := a.bootstrap.Apply(ctx, tree.Root, "root"); err != nil {
		return err
	}
	if a.batteries.Has(batteryWorkspaceTypes) {
		if err := a.bootstrap.Apply(ctx, tree.Root, batteryWorkspaceTypes); err != nil {
			return err
		}
	}
	return a.fleet.Register(ctx, corev1alpha1.ShardSpec{BaseURL: a.baseURL, ExternalURL: a.externalURL, VirtualWorkspaceURL: a.baseURL}, a.options.Shard.Labels)
}
