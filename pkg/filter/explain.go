package filter

import (
	"context"

	"k8s.io/apiserver/pkg/authorization/authorizer"
	"k8s.io/apiserver/pkg/endpoints/request"
	"k8s.io/apiserver/pkg/warning"
)

// Explain repeats the reason for refusing a discovery request as a warning.
// Discovery is the first thing that kubectl asks for, and of a refusal it prints
// the warnings but not the message.
func Explain(ctx context.Context, reason string) {
	if info, ok := request.RequestInfoFrom(ctx); ok && !info.IsResourceRequest {
		warning.AddWarning(ctx, "", reason)
	}
}

// Explaining is an authorizer whose refusals pass through Explain.
func Explaining(a authorizer.Authorizer) authorizer.Authorizer {
	return authorizer.AuthorizerFunc(func(ctx context.Context, attributes authorizer.Attributes) (authorizer.Decision, string, error) {
		decision, reason, err := a.Authorize(ctx, attributes)
		if decision != authorizer.DecisionAllow {
			Explain(ctx, reason)
		}
		return decision, reason, err
	})
}
