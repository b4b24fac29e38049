package server

import (
	"context"

	quotaadmission "arbor.dev/arbor/pkg/admission/quota"
	quotacontroller "arbor.dev/arbor/pkg/controller/quota"
	"arbor.dev/arbor/pkg/registry/quota"
)

func (a *assembly) installQuota(context.Context) error {
	quotas, err := quota.Install(a.registry, a.authorizer)
	if err != nil {
		return err
	}
	limits := quotaadmission.New(a.etcd.Client, a.backend, quotas)
	a.backend.AddMeter(limits.Meter)
	a.admission = append(a.admission, limits.DryRuns(&a.apis))
	a.controllers = append(a.controllers, quotacontroller.New(quotacontroller.Config{Backend: a.backend, APIs: &a.apis, Quotas: quotas, Limits: limits}))
	return nil
}
