package server

import (
	"context"

	"github.com/kcp-dev/logicalcluster/v3"

	"arbor.dev/arbor/pkg/admission/hook"
	"arbor.dev/arbor/pkg/admission/policy"
	webhookadmission "arbor.dev/arbor/pkg/admission/webhook"
	"arbor.dev/arbor/pkg/registry/admissionregistration"
	"arbor.dev/arbor/pkg/webhook"
)

func (a *assembly) guardWebhooks(context.Context) error {
	guard, err := webhook.NewGuard(a.options.WebhookAllowedCIDRs)
	if err != nil {
		return err
	}
	a.webhooks = webhook.NewClients(guard)
	a.cleanups = append(a.cleanups, a.webhooks.Close)
	return nil
}

// installPolicies puts tenants' admission policies and webhooks into force.
func (a *assembly) installPolicies(context.Context) error {
	builtIn := policy.BuiltIn(a.registry)
	kinds := policy.Catalogs{builtIn, policy.Custom(a.dynamic, builtIn)}
	stores, err := admissionregistration.Install(a.registry, admissionregistration.Config{Authorizer: a.authorizer, ResourceOf: kinds.ResourceOf})
	if err != nil {
		return err
	}
	a.hooks = &hook.Plugin{
		Source:      hook.NewSource(a.backend, stores),
		Dispatchers: []hook.Dispatcher{policy.NewDispatcher(kinds), webhookadmission.NewDispatcher(a.webhooks)},
		Namespace:   a.namespaces.Get,
		Authorizer:  a.authorizer.ForReviews(),
		Doomed: func(name logicalcluster.Name) bool {
			cluster := a.tree.Get(name)
			return cluster != nil && cluster.Doomed
		},
	}
	a.admission = append(a.admission, a.hooks)
	a.controllers = append(a.controllers, policy.NewStatusController(a.feed, stores.ValidatingPolicies, &a.apis, kinds))
	return nil
}
