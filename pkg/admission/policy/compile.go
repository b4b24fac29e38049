package policy

import (
	"context"

	v1 "k8s.io/api/admissionregistration/v1"
	"k8s.io/apiserver/pkg/admission/plugin/cel"
	"k8s.io/apiserver/pkg/admission/plugin/policy/mutating"
	"k8s.io/apiserver/pkg/admission/plugin/policy/mutating/patch"
	"k8s.io/apiserver/pkg/admission/plugin/policy/validating"
	"k8s.io/apiserver/pkg/cel/environment"

	"arbor.dev/arbor/pkg/admission/hook"
	"arbor.dev/arbor/pkg/registry/admissionregistration"
)

// What is compiled here is shared between workspaces, so it may depend on a
// policy's spec and on nothing else.

const stored = environment.StoredExpressions

func (d *Dispatcher) validator(ctx context.Context, digest hook.Digest, policy *v1.ValidatingAdmissionPolicy) (validating.Validator, error) {
	return d.validators.Get(ctx, string(digest), func() (validating.Validator, int, error) {
		validator, err := compileValidating(&policy.Spec)
		return validator, hook.Weigh(admissionregistration.ValidatingExpressions(&policy.Spec), policy.Spec.Variables), err
	})
}

func (d *Dispatcher) mutator(ctx context.Context, digest hook.Digest, policy *v1.MutatingAdmissionPolicy) (mutating.PolicyEvaluator, error) {
	return d.mutators.Get(ctx, string(digest), func() (mutating.PolicyEvaluator, int, error) {
		evaluator, err := compileMutating(&policy.Spec)
		return evaluator, hook.Weigh(admissionregistration.MutatingExpressions(&policy.Spec), policy.Spec.Variables), err
	})
}

func newCompiler(variables []v1.Variable, declarations cel.OptionalVariableDeclarations) (*cel.CompositedCompiler, error) {
	compiler, err := admissionregistration.CompilerFor(variables)
	if err != nil {
		return nil, err
	}
	for _, variable := range variables {
		compiler.CompileAndStoreVariable(&validating.Variable{Name: variable.Name, Expression: variable.Expression}, declarations, stored)
	}
	return compiler, nil
}

func compileValidating(spec *v1.ValidatingAdmissionPolicySpec) (validating.Validator, error) {
	declarations := cel.OptionalVariableDeclarations{HasParams: spec.ParamKind != nil, HasAuthorizer: true}
	compiler, err := newCompiler(spec.Variables, declarations)
	if err != nil {
		return nil, err
	}
	// A message goes with the check at its index, and is nil where there is none.
	checks, messages := make([]cel.ExpressionAccessor, len(spec.Validations)), make([]cel.ExpressionAccessor, len(spec.Validations))
	for i, check := range spec.Validations {
		checks[i] = &validating.ValidationCondition{Expression: check.Expression, Message: check.Message, Reason: check.Reason}
		if check.MessageExpression != "" {
			messages[i] = &validating.MessageExpressionCondition{MessageExpression: check.MessageExpression}
		}
	}
	var annotations []cel.ExpressionAccessor
	for _, annotation := range spec.AuditAnnotations {
		annotations = append(annotations, &validating.AuditAnnotationCondition{Key: annotation.Key, ValueExpression: annotation.ValueExpression})
	}
	return validating.NewValidator(
		compiler.CompileCondition(checks, declarations, stored),
		hook.CompileConditions(compiler, spec.MatchConditions, declarations.HasParams, spec.FailurePolicy, "policy", "validate"),
		compiler.CompileCondition(annotations, declarations, stored),
		compiler.CompileCondition(messages, cel.OptionalVariableDeclarations{HasParams: declarations.HasParams}, stored),
		spec.FailurePolicy, nil,
	), nil
}

func compileMutating(spec *v1.MutatingAdmissionPolicySpec) (mutating.PolicyEvaluator, error) {
	declarations := cel.OptionalVariableDeclarations{HasParams: spec.ParamKind != nil, HasAuthorizer: true}
	compiler, err := newCompiler(spec.Variables, declarations)
	if err != nil {
		return mutating.PolicyEvaluator{}, err
	}
	evaluator := mutating.PolicyEvaluator{
		CompositedCompiler: compiler,
		Matcher:            hook.CompileConditions(compiler, spec.MatchConditions, declarations.HasParams, spec.FailurePolicy, "policy", "admit"),
	}
	declarations.HasPatchTypes = true
	for _, mutation := range spec.Mutations {
		var patcher patch.Patcher
		if mutation.JSONPatch != nil {
			expression := &patch.JSONPatchCondition{Expression: mutation.JSONPatch.Expression}
			patcher = patch.NewJSONPatcher(compiler.CompileMutatingEvaluator(expression, declarations, stored))
		} else {
			expression := &patch.ApplyConfigurationCondition{Expression: mutation.ApplyConfiguration.Expression}
			patcher = patch.NewApplyConfigurationPatcher(compiler.CompileMutatingEvaluator(expression, declarations, stored))
		}
		evaluator.Mutators = append(evaluator.Mutators, boundedPatcher{patcher})
	}
	return evaluator, nil
}
