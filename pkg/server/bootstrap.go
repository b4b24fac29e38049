package server

import (
	"context"

	"arbor.dev/arbor/pkg/bootstrap"
	"arbor.dev/arbor/pkg/tree"
)

func (a *assembly) bootstrapSystem(ctx context.Context) error {
	a.bootstrap = &bootstrap.Writer{
		Decoder: a.registry.Codecs.UniversalDecoder(), Clusters: a.kcp.LogicalClusters, Namespaces: a.core.Namespaces, Types: a.tenancy.Types, RBAC: a.rbac,
	}
	return a.bootstrap.Apply(ctx, tree.SystemAdmin, "system")
}

func (a *assembly) bootstrapRoot(ctx context.Context) error {
	if !a.holdsRoot {
		return nil
	}
	if err := a.bootstrap.Root(ctx, a.shardName, a.externalURL); err != nil {
		return err
	}
	if err := a.bootstrap.Apply(ctx, tree.Root, "root"); err != nil || !a.batteries.Has(batteryWorkspaceTypes) {
		return err
	}
	return a.bootstrap.Apply(ctx, tree.Root, batteryWorkspaceTypes)
}
