package admissionregistration

import (
	"context"
	"fmt"
	"slices"

	v1 "k8s.io/api/admissionregistration/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/apimachinery/pkg/util/validation/field"
	webhookutil "k8s.io/apiserver/pkg/util/webhook"
	"k8s.io/utils/ptr"

	"arbor.dev/arbor/pkg/registry"
)

const (
	defaultTimeoutSeconds int32 = 10
	maxTimeoutSeconds     int32 = 30
	defaultServicePort    int32 = 443
)

var webhooksPath = field.NewPath("webhooks")

type (
	validatingConfiguration = v1.ValidatingWebhookConfiguration
	mutatingConfiguration   = v1.MutatingWebhookConfiguration
)

// Webhook is a webhook of either kind. A validating one has no ReinvocationPolicy.
type Webhook = v1.MutatingWebhook

// ValidatingWebhooks returns a configuration's webhooks. They share its memory.
func ValidatingWebhooks(c *v1.ValidatingWebhookConfiguration) []Webhook {
	hooks := make([]Webhook, len(c.Webhooks))
	for i, h := range c.Webhooks {
		hooks[i] = Webhook{
			Name: h.Name, ClientConfig: h.ClientConfig, Rules: h.Rules, FailurePolicy: h.FailurePolicy, MatchPolicy: h.MatchPolicy,
			NamespaceSelector: h.NamespaceSelector, ObjectSelector: h.ObjectSelector, SideEffects: h.SideEffects,
			TimeoutSeconds: h.TimeoutSeconds, AdmissionReviewVersions: h.AdmissionReviewVersions, MatchConditions: h.MatchConditions,
		}
	}
	return hooks
}

func validatingWebhooks() registry.Kind[*validatingConfiguration] {
	return configurationKind(ValidatingWebhooks, registry.Kind[*validatingConfiguration]{
		Resource: v1.SchemeGroupVersion.WithResource("validatingwebhookconfigurations"),
		New:      func() *validatingConfiguration { return &validatingConfiguration{} },
		NewList:  func() runtime.Object { return &v1.ValidatingWebhookConfigurationList{} },
		Default: func(c *validatingConfiguration) {
			for i, filled := range ValidatingWebhooks(c) {
				defaultWebhook(&filled)
				h := &c.Webhooks[i]
				h.FailurePolicy, h.MatchPolicy, h.TimeoutSeconds = filled.FailurePolicy, filled.MatchPolicy, filled.TimeoutSeconds
				h.NamespaceSelector, h.ObjectSelector = filled.NamespaceSelector, filled.ObjectSelector
			}
		},
	})
}

func mutatingWebhooks() registry.Kind[*mutatingConfiguration] {
	return configurationKind(func(c *mutatingConfiguration) []Webhook { return c.Webhooks }, registry.Kind[*mutatingConfiguration]{
		Resource: v1.SchemeGroupVersion.WithResource("mutatingwebhookconfigurations"),
		New:      func() *mutatingConfiguration { return &mutatingConfiguration{} },
		NewList:  func() runtime.Object { return &v1.MutatingWebhookConfigurationList{} },
		Default: func(c *mutatingConfiguration) {
			for i := range c.Webhooks {
				defaultWebhook(&c.Webhooks[i])
				fill(&c.Webhooks[i].ReinvocationPolicy, v1.NeverReinvocationPolicy)
			}
		},
	})
}

func configurationKind[T registry.Object](hooksOf func(T) []Webhook, kind registry.Kind[T]) registry.Kind[T] {
	kind.SpecChanged = func(c, old T) bool { return !equality.Semantic.DeepEqual(hooksOf(c), hooksOf(old)) }
	kind.ValidateUpdate = func(_ context.Context, c, old T) field.ErrorList { return validateWebhooks(hooksOf(c), hooksOf(old)) }
	kind.Warnings = func(_ context.Context, c T) []string { return webhookWarnings(hooksOf(c)) }
	kind.Columns = []registry.Column[T]{
		registry.NameColumn[T](),
		{Name: "Webhooks", Type: "integer", Description: "How many webhooks are configured.", Cell: func(c T) any { return int64(len(hooksOf(c))) }},
		registry.AgeColumn[T](),
	}
	return kind
}

func defaultWebhook(h *Webhook) {
	fill(&h.FailurePolicy, v1.Fail)
	fill(&h.MatchPolicy, v1.Equivalent)
	fill(&h.NamespaceSelector, metav1.LabelSelector{})
	fill(&h.ObjectSelector, metav1.LabelSelector{})
	fill(&h.TimeoutSeconds, defaultTimeoutSeconds)
	for i := range h.Rules {
		fill(&h.Rules[i].Scope, v1.AllScopes)
	}
	if service := h.ClientConfig.Service; service != nil {
		fill(&service.Port, defaultServicePort)
	}
}

func webhookExpressions(hooks []Webhook) (e Expressions) {
	for _, h := range hooks {
		e = append(e, ConditionExpressions(h.MatchConditions)...)
	}
	return e
}

func validateWebhooks(hooks, old []Webhook) field.ErrorList {
	c := &checker{stored: webhookExpressions(old)}
	errs := c.prepare(webhooksPath, webhookExpressions(hooks))
	if len(errs) > 0 {
		return errs
	}
	names := distinct{}
	for i, h := range hooks {
		path := webhooksPath.Index(i)
		errs = append(errs, validation.IsFullyQualifiedName(path.Child("name"), h.Name)...)
		for j, rule := range h.Rules {
			errs = append(errs, validateRule(path.Child("rules").Index(j), rule)...)
		}
		errs = append(errs, slices.Concat(
			oneOf(path.Child("failurePolicy"), h.FailurePolicy, v1.Fail, v1.Ignore),
			oneOf(path.Child("matchPolicy"), h.MatchPolicy, v1.Equivalent, v1.Exact),
			validateSideEffects(path.Child("sideEffects"), h.SideEffects),
			validateTimeout(path.Child("timeoutSeconds"), ptr.Deref(h.TimeoutSeconds, defaultTimeoutSeconds)),
			validateSelector(path.Child("namespaceSelector"), h.NamespaceSelector),
			validateSelector(path.Child("objectSelector"), h.ObjectSelector),
			oneOf(path.Child("reinvocationPolicy"), h.ReinvocationPolicy, v1.IfNeededReinvocationPolicy, v1.NeverReinvocationPolicy),
			validateClient(path.Child("clientConfig"), h.ClientConfig),
			c.conditions(path.Child("matchConditions"), h.MatchConditions),
			validateReviewVersions(path.Child("admissionReviewVersions"), h.AdmissionReviewVersions),
		)...)
		if h.Name != "" {
			errs = append(errs, names.check(path.Child("name"), h.Name)...)
		}
	}
	return errs
}

// validateSideEffects admits only webhooks that a dry run may call.
func validateSideEffects(path *field.Path, class *v1.SideEffectClass) field.ErrorList {
	if class == nil {
		return field.ErrorList{field.Required(path, "write None or NoneOnDryRun")}
	}
	return oneOf(path, class, v1.SideEffectClassNone, v1.SideEffectClassNoneOnDryRun)
}

func validateTimeout(path *field.Path, seconds int32) field.ErrorList {
	if seconds < 1 || seconds > maxTimeoutSeconds {
		return field.ErrorList{field.Invalid(path, seconds, fmt.Sprintf("must be from 1 to %d", maxTimeoutSeconds))}
	}
	return nil
}

func validateClient(path *field.Path, client v1.WebhookClientConfig) field.ErrorList {
	switch s := client.Service; {
	case client.URL != nil && s == nil:
		return webhookutil.ValidateWebhookURL(path.Child("url"), *client.URL, true)
	case client.URL == nil && s != nil:
		return webhookutil.ValidateWebhookService(path.Child("service"), s.Namespace, s.Name, s.Path, ptr.Deref(s.Port, defaultServicePort))
	}
	return field.ErrorList{field.Required(path, "give either a url or a service")}
}

func validateReviewVersions(path *field.Path, versions []string) (errs field.ErrorList) {
	const detail = "list v1 or v1beta1"
	if len(versions) == 0 {
		return field.ErrorList{field.Required(path, detail)}
	}
	seen := map[string]bool{}
	for i, version := range versions {
		problems := []string{"is listed twice"}
		if !seen[version] {
			problems = validation.IsDNS1035Label(version)
		}
		seen[version] = true
		errs = append(errs, invalid(path.Index(i), version, problems)...)
	}
	if !seen["v1"] && !seen["v1beta1"] {
		errs = append(errs, field.Invalid(path, versions, detail))
	}
	return errs
}

func webhookWarnings(hooks []Webhook) (warnings []string) {
	for i, h := range hooks {
		path := webhooksPath.Index(i)
		if h.ClientConfig.Service != nil {
			warnings = append(warnings, fmt.Sprintf("%s: a workspace runs no services, so every call fails and failurePolicy %s applies; use clientConfig.url",
				path.Child("clientConfig", "service"), ptr.Deref(h.FailurePolicy, v1.Fail)))
		}
		for j, rule := range h.Rules {
			if k := slices.IndexFunc(rule.APIGroups, exemptGroup); k >= 0 {
				warnings = append(warnings, fmt.Sprintf("%s: requests in the group %s are never sent to webhooks", path.Child("rules").Index(j), rule.APIGroups[k]))
			}
		}
	}
	return warnings
}
