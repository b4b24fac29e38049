package server

import (
	"context"

	"arbor.dev/arbor/pkg/tenant"
)

func (a *assembly) installTenantLimits(ctx context.Context) error {
	policy := &tenant.Policy{Limits: a.options.TenantLimits, HomeLimits: a.options.HomeLimits}
	if a.options.Homes.Enabled {
		policy.HomeOf = a.options.Homes.Layout.HomeOf
	}
	usage := tenant.NewUsage(policy, a.backend, a.tree)
	a.admission = append(a.admission, usage.Admission())
	a.afterAuthorization = append([]middleware{usage.WithLimits}, a.afterAuthorization...)
	a.background(ctx, func(ctx context.Context) error {
		usage.Load(ctx)
		return nil
	})
	return nil
}
