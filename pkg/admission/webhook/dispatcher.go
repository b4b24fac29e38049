// Package webhook calls a workspace's admission webhooks.
//
// Upstream's two dispatchers cannot be had without a plugin that is tied to one
// cluster's informers and brings its own HTTP clients. So the calls are made
// here, with upstream's matching, and its building and checking of reviews.
package webhook

import (
	"context"
	"fmt"

	v1 "k8s.io/api/admissionregistration/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apiserver/pkg/admission"
	admissionmetrics "k8s.io/apiserver/pkg/admission/metrics"
	"k8s.io/apiserver/pkg/admission/plugin/webhook/matchconditions"

	"arbor.dev/arbor/pkg/admission/hook"
	"arbor.dev/arbor/pkg/dynamic/hashcache"
	"arbor.dev/arbor/pkg/registry/admissionregistration"
	"arbor.dev/arbor/pkg/webhook"
)

const compiledBytes = 16 << 20

// step is the phase of admission, as Kubernetes' metrics name it.
type step string

const (
	mutatingStep   step = "admit"
	validatingStep step = "validating"
)

// Dispatcher implements hook.Dispatcher.
type Dispatcher struct {
	clients    *webhook.Clients
	conditions *hashcache.Cache[matchconditions.Matcher]
}

// NewDispatcher makes a dispatcher that calls through the clients.
func NewDispatcher(clients *webhook.Clients) *Dispatcher {
	return &Dispatcher{clients: clients, conditions: hashcache.New[matchconditions.Matcher](compiledBytes)}
}

// call is a webhook that applies to a request, and the request in the version
// that the webhook asked for.
type call struct {
	hook       *hook.Webhook
	step       step
	resource   schema.GroupVersionResource
	attributes *admission.VersionedAttributes
}

// versions converts a request's objects once for each version. It is good until the object changes.
type versions map[schema.GroupVersionKind]*admission.VersionedAttributes

// match returns nil if the webhook does not apply.
func (d *Dispatcher) match(ctx context.Context, h *hook.Webhook, s step, r *hook.Request, converted versions) (*call, error) {
	// To the matcher no rules means every request; to a webhook it means none.
	if len(h.Rules) == 0 {
		return nil, nil
	}
	matches, resource, kind, err := r.Matcher.Matches(r.Attributes, r.Objects, criteria{h})
	if !matches {
		return nil, err
	}
	if converted[kind] == nil {
		if converted[kind], err = admission.NewVersionedAttributes(r.Attributes, kind, r.Objects); err != nil {
			return nil, apierrors.NewInternalError(err)
		}
	}
	c := &call{hook: h, step: s, resource: resource, attributes: converted[kind]}
	if len(h.MatchConditions) == 0 {
		return c, nil
	}

	conditions, err := d.compile(ctx, h)
	if err != nil {
		return nil, apierrors.NewInternalError(err)
	}
	switch result := conditions.Match(ctx, c.attributes, nil, r.Authorizer); {
	case result.Error != nil:
		return nil, admission.NewForbidden(r.Attributes, fmt.Errorf("match conditions of webhook %q: %w", h.Name, result.Error))
	case !result.Matches:
		admissionmetrics.Metrics.ObserveMatchConditionExclusion(ctx, hook.MetricName, "webhook", string(s), string(r.Attributes.GetOperation()))
		return nil, nil
	}
	return c, nil
}

func (d *Dispatcher) compile(ctx context.Context, h *hook.Webhook) (matchconditions.Matcher, error) {
	return d.conditions.Get(ctx, string(h.Digest), func() (matchconditions.Matcher, int, error) {
		compiler, err := admissionregistration.CompilerFor(nil)
		if err != nil {
			return nil, 0, err
		}
		// Both steps share the result, so its metrics name neither.
		matcher := hook.CompileConditions(compiler, h.MatchConditions, false, h.FailurePolicy, "webhook", "")
		return matcher, hook.Weigh(admissionregistration.ConditionExpressions(h.MatchConditions), nil), nil
	})
}

// criteria implements matching.MatchCriteria.
type criteria struct{ hook *hook.Webhook }

func (c criteria) GetParsedNamespaceSelector() (labels.Selector, error) {
	return metav1.LabelSelectorAsSelector(c.hook.NamespaceSelector)
}

func (c criteria) GetParsedObjectSelector() (labels.Selector, error) {
	return metav1.LabelSelectorAsSelector(c.hook.ObjectSelector)
}

func (c criteria) GetMatchResources() v1.MatchResources {
	rules := make([]v1.NamedRuleWithOperations, len(c.hook.Rules))
	for i, rule := range c.hook.Rules {
		rules[i].RuleWithOperations = rule
	}
	return v1.MatchResources{ResourceRules: rules, MatchPolicy: c.hook.MatchPolicy}
}
