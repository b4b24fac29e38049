package server

import (
	"context"
	"net/http"

	"github.com/kcp-dev/logicalcluster/v3"

	"arbor.dev/arbor/pkg/admission/namespacelifecycle"
	workspaceadmission "arbor.dev/arbor/pkg/admission/workspace"
	clustercontroller "arbor.dev/arbor/pkg/controller/logicalcluster"
	namespacecontroller "arbor.dev/arbor/pkg/controller/namespace"
	workspacecontroller "arbor.dev/arbor/pkg/controller/workspace"
	"arbor.dev/arbor/pkg/namespace"
	"arbor.dev/arbor/pkg/shard/placement"
	"arbor.dev/arbor/pkg/tree"
	"arbor.dev/arbor/pkg/workspacetype"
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
	placer := &placement.Placer{Fleet: a.fleet, Peers: a.peers}
	bridge := &workspacecontroller.Bridge{Fleet: a.fleet, Peers: a.peers, Workspaces: a.tenancy.Workspaces, Clusters: a.kcp.LogicalClusters}
	bridge.Serve(a.feed, a.publisher)
	a.kcp.Vouch = bridge.Vouch
	a.types = workspacetype.NewCatalog(a.backend, a.directory, a.tenancy.Types)

	a.workspaces = &workspaceadmission.Admission{Tree: a.tree, Types: a.types, Authorizer: a.authorizer, Placer: placer, Copies: a.copies}
	a.tenancy.Workspaces.AdmitWith(a.workspaces.CreateWorkspace, a.workspaces.UpdateWorkspace)
	a.tenancy.Types.AdmitWith(a.workspaces.CreateType, a.workspaces.UpdateType)

	a.controllers = append(a.controllers,
		workspacecontroller.New(workspacecontroller.Config{
			Bridge: bridge, Feed: a.feed, Tree: a.tree, Copies: a.copies, Placer: placer,
		}),
		clustercontroller.New(clustercontroller.Config{
			Backend: a.backend, Tree: a.tree, APIs: &a.apis, ExternalURL: a.externalURL, Vouch: bridge.Vouch,
			Clusters: a.kcp.LogicalClusters, Namespaces: a.core.Namespaces, Bindings: a.rbac.ClusterRoleBindings,
		}),
	)
	return nil
}
