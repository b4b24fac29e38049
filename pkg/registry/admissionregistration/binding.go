package admissionregistration

import (
	"context"
	"slices"

	v1 "k8s.io/api/admissionregistration/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apivalidation "k8s.io/apimachinery/pkg/api/validation"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation/field"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/staging/multicluster"
)

type (
	validatingBinding = v1.ValidatingAdmissionPolicyBinding
	mutatingBinding   = v1.MutatingAdmissionPolicyBinding
)

// target is what both kinds of binding say: which policy, with which params.
type target struct {
	Policy string
	Params *v1.ParamRef
}

func validatingBindings(config Config, policies *registry.Store[*validatingPolicy]) registry.Kind[*validatingBinding] {
	targetOf := func(b *validatingBinding) target { return target{b.Spec.PolicyName, b.Spec.ParamRef} }
	return registry.Kind[*validatingBinding]{
		Resource:    v1.SchemeGroupVersion.WithResource("validatingadmissionpolicybindings"),
		New:         func() *validatingBinding { return &validatingBinding{} },
		NewList:     func() runtime.Object { return &v1.ValidatingAdmissionPolicyBindingList{} },
		Default:     func(b *validatingBinding) { defaultMatch(b.Spec.MatchResources) },
		SpecChanged: func(b, old *validatingBinding) bool { return !equality.Semantic.DeepEqual(b.Spec, old.Spec) },
		ValidateUpdate: func(ctx context.Context, b, old *validatingBinding) field.ErrorList {
			errs := slices.Concat(
				targetOf(b).validate(),
				validateMatch(specPath.Child("matchResources"), b.Spec.MatchResources),
				validateActions(specPath.Child("validationActions"), b.Spec.ValidationActions),
			)
			if len(errs) > 0 {
				return errs
			}
			return authorizeTarget(ctx, config, targetOf(b), targetOf(old), policies, func(p *validatingPolicy) *v1.ParamKind { return p.Spec.ParamKind })
		},
		Columns: bindingColumns(targetOf),
	}
}

func mutatingBindings(config Config, policies *registry.Store[*mutatingPolicy]) registry.Kind[*mutatingBinding] {
	targetOf := func(b *mutatingBinding) target { return target{b.Spec.PolicyName, b.Spec.ParamRef} }
	return registry.Kind[*mutatingBinding]{
		Resource:    v1.SchemeGroupVersion.WithResource("mutatingadmissionpolicybindings"),
		New:         func() *mutatingBinding { return &mutatingBinding{} },
		NewList:     func() runtime.Object { return &v1.MutatingAdmissionPolicyBindingList{} },
		Default:     func(b *mutatingBinding) { defaultMatch(b.Spec.MatchResources) },
		SpecChanged: func(b, old *mutatingBinding) bool { return !equality.Semantic.DeepEqual(b.Spec, old.Spec) },
		ValidateUpdate: func(ctx context.Context, b, old *mutatingBinding) field.ErrorList {
			errs := slices.Concat(
				targetOf(b).validate(),
				validateMatch(specPath.Child("matchResources"), b.Spec.MatchResources),
				validateMutable(specPath.Child("matchResources"), b.Spec.MatchResources),
			)
			if len(errs) > 0 {
				return errs
			}
			return authorizeTarget(ctx, config, targetOf(b), targetOf(old), policies, func(p *mutatingPolicy) *v1.ParamKind { return p.Spec.ParamKind })
		},
		Columns: bindingColumns(targetOf),
	}
}

func (t target) validate() field.ErrorList {
	path := specPath.Child("policyName")
	errs := field.ErrorList{field.Required(path, "")}
	if t.Policy != "" {
		errs = invalid(path, t.Policy, apivalidation.NameIsDNSSubdomain(t.Policy, false))
	}
	return append(errs, validateParamRef(specPath.Child("paramRef"), t.Params)...)
}

func authorizeTarget[P registry.Object](ctx context.Context, config Config, t, old target,
	policies *registry.Store[P], paramKind func(P) *v1.ParamKind) field.ErrorList {
	if t.Params == nil || equality.Semantic.DeepEqual(t, old) {
		return nil
	}
	// A policy that cannot be read leaves the kind unknown, which asks the most of the author.
	var kind *v1.ParamKind
	cluster, _ := multicluster.ClusterFrom(ctx)
	if policy, err := policies.Get(ctx, keyspace.Ref{Cluster: cluster, Name: t.Policy}); err == nil {
		kind = paramKind(policy)
	}
	return config.authorizeParamRef(ctx, kind, t.Params)
}

func validateActions(path *field.Path, actions []v1.ValidationAction) (errs field.ErrorList) {
	if len(actions) == 0 {
		return field.ErrorList{field.Required(path, "list at least one of Audit, Deny and Warn")}
	}
	seen := distinct{}
	for i, action := range actions {
		errs = append(errs, oneOf(path.Index(i), &action, v1.Audit, v1.Deny, v1.Warn)...)
		errs = append(errs, seen.check(path.Index(i), string(action))...)
	}
	if seen[string(v1.Deny)] && seen[string(v1.Warn)] {
		errs = append(errs, field.Invalid(path, actions, "Deny and Warn would tell the client the same thing twice; keep one"))
	}
	return errs
}

func bindingColumns[T registry.Object](targetOf func(T) target) []registry.Column[T] {
	return []registry.Column[T]{
		registry.NameColumn[T](),
		{Name: "PolicyName", Description: "The policy that is put into force.", Cell: func(b T) any { return targetOf(b).Policy }},
		{Name: "ParamRef", Description: "The params that the policy is given.", Cell: func(b T) any { return describeParamRef(targetOf(b).Params) }},
		registry.AgeColumn[T](),
	}
}
