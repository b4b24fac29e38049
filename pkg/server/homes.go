package server

import (
	"context"
	"net/http"

	"arbor.dev/arbor/pkg/home"
	"arbor.dev/arbor/pkg/tree"
)

func (a *assembly) homes() *home.Homes {
	return &home.Homes{
		Options: a.options.Homes, Backend: a.backend, Tree: a.tree, Locator: a.locator,
		Admission: a.workspaces, Workspaces: a.tenancy.Workspaces, Clusters: a.kcp.LogicalClusters,
	}
}

func (a *assembly) installHomes(ctx context.Context) error {
	homes := a.homes()
	if !homes.Enabled {
		return nil
	}
	a.admission = append(a.admission, homes.Guard())
	a.beforeAuthorization = append(a.beforeAuthorization, func(next http.Handler) http.Handler { return homes.WithTilde(next, a.api) })
	a.beforeResolve = append(a.beforeResolve, func(next http.Handler) http.Handler {
		return homes.WithAlias(next, http.HandlerFunc(a.serveAsUser))
	})
	if !a.holdsRoot {
		return nil
	}
	if err := homes.CheckLayout(ctx); err != nil {
		return err
	}
	return a.bootstrap.Apply(ctx, tree.Root, "homes")
}

// checkHomesAgainstRoot comes after connectShards, since it needs a copy of root.
func (a *assembly) checkHomesAgainstRoot(ctx context.Context) error {
	homes := a.homes()
	if !homes.Enabled || a.holdsRoot || homes.CheckLayoutCopy(ctx) == nil {
		return nil
	}
	// The layout may have been changed while this shard was down.
	a.copies.Sync(ctx)
	return homes.CheckLayoutCopy(ctx)
}

// serveAsUser is a.asUser, for those who are set up before it is.
func (a *assembly) serveAsUser(w http.ResponseWriter, req *http.Request) { a.asUser.ServeHTTP(w, req) }
