package admissionregistration

import (
	"context"
	"slices"

	v1 "k8s.io/api/admissionregistration/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"k8s.io/apiserver/pkg/admission/plugin/cel"
	"k8s.io/apiserver/pkg/admission/plugin/policy/mutating/patch"

	"arbor.dev/arbor/pkg/registry"
)

type mutatingPolicy = v1.MutatingAdmissionPolicy

func mutatingPolicies(config Config) registry.Kind[*mutatingPolicy] {
	return registry.Kind[*mutatingPolicy]{
		Resource: v1.SchemeGroupVersion.WithResource("mutatingadmissionpolicies"),
		New:      func() *mutatingPolicy { return &mutatingPolicy{} },
		NewList:  func() runtime.Object { return &v1.MutatingAdmissionPolicyList{} },
		Default: func(p *mutatingPolicy) {
			fill(&p.Spec.FailurePolicy, v1.Fail)
			defaultMatch(p.Spec.MatchConstraints)
		},
		SpecChanged: func(p, old *mutatingPolicy) bool { return !equality.Semantic.DeepEqual(p.Spec, old.Spec) },
		ValidateUpdate: func(ctx context.Context, p, old *mutatingPolicy) field.ErrorList {
			if errs := validateMutatingPolicy(&p.Spec, &old.Spec); len(errs) > 0 {
				return errs
			}
			return config.authorizeParamKind(ctx, p.Spec.ParamKind, old.Spec.ParamKind)
		},
		Columns: []registry.Column[*mutatingPolicy]{
			registry.NameColumn[*mutatingPolicy](),
			{Name: "Mutations", Type: "integer", Description: "How many changes the policy makes.",
				Cell: func(p *mutatingPolicy) any { return int64(len(p.Spec.Mutations)) }},
			{Name: "ParamKind", Description: "The kind of the policy's params.",
				Cell: func(p *mutatingPolicy) any { return describeParamKind(p.Spec.ParamKind) }},
			registry.AgeColumn[*mutatingPolicy](),
		},
	}
}

// MutatingExpressions lists a policy's CEL sources.
func MutatingExpressions(spec *v1.MutatingAdmissionPolicySpec) Expressions {
	e := append(ConditionExpressions(spec.MatchConditions), variableExpressions(spec.Variables)...)
	for _, mutation := range spec.Mutations {
		if mutation.JSONPatch != nil {
			e = append(e, mutation.JSONPatch.Expression)
		}
		if mutation.ApplyConfiguration != nil {
			e = append(e, mutation.ApplyConfiguration.Expression)
		}
	}
	return e
}

func validateMutatingPolicy(spec, old *v1.MutatingAdmissionPolicySpec) field.ErrorList {
	c := &checker{hasParams: spec.ParamKind != nil, variables: spec.Variables, stored: MutatingExpressions(old)}
	if errs := c.prepare(specPath, MutatingExpressions(spec)); len(errs) > 0 {
		return errs
	}
	errs := slices.Concat(
		oneOf(specPath.Child("failurePolicy"), spec.FailurePolicy, v1.Fail, v1.Ignore),
		validateParamKind(specPath.Child("paramKind"), spec.ParamKind),
		validateConstraints(specPath.Child("matchConstraints"), spec.MatchConstraints),
		validateMutable(specPath.Child("matchConstraints"), spec.MatchConstraints),
		c.conditions(specPath.Child("matchConditions"), spec.MatchConditions),
		c.declareVariables(specPath.Child("variables")),
	)
	if len(spec.Mutations) == 0 {
		errs = append(errs, field.Required(specPath.Child("mutations"), "a policy needs at least one mutation"))
	}
	for i, mutation := range spec.Mutations {
		errs = append(errs, c.mutation(specPath.Child("mutations").Index(i), mutation)...)
	}
	return append(errs, requireOneOf(specPath.Child("reinvocationPolicy"), spec.ReinvocationPolicy, v1.IfNeededReinvocationPolicy, v1.NeverReinvocationPolicy)...)
}

func (c *checker) mutation(path *field.Path, mutation v1.Mutation) field.ErrorList {
	errs := requireOneOf(path.Child("patchType"), mutation.PatchType, v1.PatchTypeApplyConfiguration, v1.PatchTypeJSONPatch)
	if len(errs) > 0 {
		return errs
	}
	var wanted, other cel.ExpressionAccessor
	wantedAt, otherAt := path.Child("jsonPatch"), path.Child("applyConfiguration")
	if mutation.JSONPatch != nil {
		wanted = &patch.JSONPatchCondition{Expression: mutation.JSONPatch.Expression}
	}
	if mutation.ApplyConfiguration != nil {
		other = &patch.ApplyConfigurationCondition{Expression: mutation.ApplyConfiguration.Expression}
	}
	if mutation.PatchType == v1.PatchTypeApplyConfiguration {
		wanted, other, wantedAt, otherAt = other, wanted, otherAt, wantedAt
	}

	if wanted == nil {
		errs = append(errs, field.Required(wantedAt, "the patchType "+string(mutation.PatchType)+" needs it"))
	} else {
		declarations := c.declarations()
		declarations.HasPatchTypes = true
		errs = append(errs, c.check(wantedAt.Child("expression"), wanted, declarations)...)
	}
	if other != nil {
		errs = append(errs, field.Invalid(otherAt, field.OmitValueType{}, "does not go with the patchType "+string(mutation.PatchType)+"; remove it"))
	}
	return errs
}
