package server

import (
	"context"
	"net/http"

	"arbor.dev/arbor/pkg/home"
	"arbor.dev/arbor/pkg/tree"
)

func (a *assembly) installHomes(ctx context.Context) error {
	if !a.options.Homes.Enabled {
		return nil
	}
	homes := &home.Homes{
		Options: a.options.Homes, Backend: a.backend, Tree: a.tree, Locator: a.locator,
		Admission: a.workspaces, Workspaces: a.tenancy.Workspaces, Clusters: a.kcp.LogicalClusters,
	}
	if err := homes.CheckLayout(ctx); err != nil {
		return err
	}
	a.admission = append(a.admission, homes.Guard())
	a.beforeAuthorization = append(a.beforeAuthorization, func(next http.Handler) http.Handler { return homes.WithTilde(next, a.api) })
	a.beforeResolve = append(a.beforeResolve, func(next http.Handler) http.Handler {
		return homes.WithAlias(next, http.HandlerFunc(a.serveAsUser))
	})
	if !a.holdsRoot {
		return nil
	}
	return a.bootstrap.Apply(ctx, tree.Root, "homes")
}

// serveAsUser is a.asUser, for those who are set up before it is.
func (a *assembly) serveAsUser(w http.ResponseWriter, req *http.Request) { a.asUser.ServeHTTP(w, req) }
