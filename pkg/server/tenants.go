package server

import (
	"context"
	"net/http"

	"arbor.dev/arbor/pkg/filter"
	"arbor.dev/arbor/pkg/tenant"
)

func (a *assembly) tenantPolicy() *tenant.Policy {
	policy := &tenant.Policy{Limits: a.options.TenantLimits, HomeLimits: a.options.HomeLimits}
	if a.options.Homes.Enabled {
		policy.HomeOf = a.options.Homes.Layout.HomeOf
	}
	return policy
}

func (a *assembly) installTenantLimits(ctx context.Context) error {
	// A store that is nearly full would compact away the revision that usage is counted at.
	oldest := a.feed.Revision()
	release := a.etcd.Retain(func() int64 { return oldest })
	usage := tenant.NewUsage(a.tenantPolicy(), a.backend, a.tree)
	a.admission = append(a.admission, usage.Admission())
	boundAliases := func(next http.Handler) http.Handler {
		return filter.WithBoundedAliases(next, a.config.MaxRequestBodyBytes)
	}
	a.afterAuthorization = append([]middleware{usage.WithLimits, boundAliases, filter.WithBufferedLists}, a.afterAuthorization...)
	a.background(ctx, func(ctx context.Context) error {
		defer release()
		usage.Load(ctx)
		return nil
	})
	return nil
}
