package server

import (
	"context"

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
