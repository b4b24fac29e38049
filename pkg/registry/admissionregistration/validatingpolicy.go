package admissionregistration

import (
	"context"
	"fmt"
	"slices"
	"strings"

	v1 "k8s.io/api/admissionregistration/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	metavalidation "k8s.io/apimachinery/pkg/apis/meta/v1/validation"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"k8s.io/apiserver/pkg/admission/plugin/cel"
	"k8s.io/apiserver/pkg/admission/plugin/policy/validating"
	"k8s.io/client-go/util/jsonpath"

	"arbor.dev/arbor/pkg/registry"
)

const (
	maxAuditAnnotations     = 20
	maxAuditExpressionBytes = 5 << 10
)

type validatingPolicy = v1.ValidatingAdmissionPolicy

func validatingPolicies(config Config) registry.Kind[*validatingPolicy] {
	return registry.Kind[*validatingPolicy]{
		Resource: v1.SchemeGroupVersion.WithResource("validatingadmissionpolicies"),
		New:      func() *validatingPolicy { return &validatingPolicy{} },
		NewList:  func() runtime.Object { return &v1.ValidatingAdmissionPolicyList{} },
		Default: func(p *validatingPolicy) {
			fill(&p.Spec.FailurePolicy, v1.Fail)
			defaultMatch(p.Spec.MatchConstraints)
		},
		SpecChanged: func(p, old *validatingPolicy) bool { return !equality.Semantic.DeepEqual(p.Spec, old.Spec) },
		ValidateUpdate: func(ctx context.Context, p, old *validatingPolicy) field.ErrorList {
			if errs := validateValidatingPolicy(p, old); len(errs) > 0 {
				return errs
			}
			return config.authorizeParamKind(ctx, p.Spec.ParamKind, old.Spec.ParamKind)
		},
		Status: &registry.Status[*validatingPolicy]{
			Copy:     func(to, from *validatingPolicy) { to.Status = *from.Status.DeepCopy() },
			Validate: func(_ context.Context, p, _ *validatingPolicy) field.ErrorList { return validateStatus(&p.Status) },
		},
		Columns: []registry.Column[*validatingPolicy]{
			registry.NameColumn[*validatingPolicy](),
			{Name: "Validations", Type: "integer", Description: "How many checks the policy makes.",
				Cell: func(p *validatingPolicy) any { return int64(len(p.Spec.Validations)) }},
			{Name: "ParamKind", Description: "The kind of the policy's params.",
				Cell: func(p *validatingPolicy) any { return describeParamKind(p.Spec.ParamKind) }},
			registry.AgeColumn[*validatingPolicy](),
		},
	}
}

// ValidatingExpressions lists a policy's CEL sources.
func ValidatingExpressions(spec *v1.ValidatingAdmissionPolicySpec) Expressions {
	e := append(ConditionExpressions(spec.MatchConditions), variableExpressions(spec.Variables)...)
	for _, check := range spec.Validations {
		if e = append(e, check.Expression); check.MessageExpression != "" {
			e = append(e, check.MessageExpression)
		}
	}
	for _, annotation := range spec.AuditAnnotations {
		e = append(e, annotation.ValueExpression)
	}
	return e
}

func validateValidatingPolicy(p, old *validatingPolicy) field.ErrorList {
	spec := &p.Spec
	c := &checker{hasParams: spec.ParamKind != nil, variables: spec.Variables, stored: ValidatingExpressions(&old.Spec)}
	if errs := c.prepare(specPath, ValidatingExpressions(spec)); len(errs) > 0 {
		return errs
	}
	errs := slices.Concat(
		oneOf(specPath.Child("failurePolicy"), spec.FailurePolicy, v1.Fail, v1.Ignore),
		validateParamKind(specPath.Child("paramKind"), spec.ParamKind),
		validateConstraints(specPath.Child("matchConstraints"), spec.MatchConstraints),
		c.conditions(specPath.Child("matchConditions"), spec.MatchConditions),
		c.declareVariables(specPath.Child("variables")),
	)
	checks, annotations := specPath.Child("validations"), specPath.Child("auditAnnotations")
	if len(spec.Validations)+len(spec.AuditAnnotations) == 0 {
		const detail = "a policy needs at least one validation or audit annotation"
		return append(errs, field.Required(checks, detail), field.Required(annotations, detail))
	}
	for i, check := range spec.Validations {
		errs = append(errs, c.validation(checks.Index(i), check)...)
	}
	return append(errs, c.auditAnnotations(annotations, p.Name, spec.AuditAnnotations)...)
}

func (c *checker) validation(path *field.Path, check v1.Validation) field.ErrorList {
	const blank = "is only white space; fill it in or leave it out"
	errs := c.check(path.Child("expression"), &validating.ValidationCondition{Expression: check.Expression}, c.declarations())

	if at := path.Child("messageExpression"); strings.TrimSpace(check.MessageExpression) != "" {
		expression := &validating.MessageExpressionCondition{MessageExpression: check.MessageExpression}
		errs = append(errs, c.check(at, expression, cel.OptionalVariableDeclarations{HasParams: c.hasParams})...)
	} else if check.MessageExpression != "" {
		errs = append(errs, field.Invalid(at, check.MessageExpression, blank))
	}

	switch message := strings.TrimSpace(check.Message); {
	case message == "" && check.Message != "":
		errs = append(errs, field.Invalid(path.Child("message"), check.Message, blank))
	case strings.ContainsAny(message, "\r\n"):
		errs = append(errs, field.Invalid(path.Child("message"), check.Message, "must be a single line"))
	}
	return append(errs, oneOf(path.Child("reason"), check.Reason,
		metav1.StatusReasonForbidden, metav1.StatusReasonInvalid, metav1.StatusReasonRequestEntityTooLarge)...)
}

func (c *checker) auditAnnotations(path *field.Path, policyName string, annotations []v1.AuditAnnotation) (errs field.ErrorList) {
	if len(annotations) > maxAuditAnnotations {
		errs = append(errs, field.Invalid(path, len(annotations), fmt.Sprintf("a policy can have at most %d", maxAuditAnnotations)))
	}
	keys := distinct{}
	for i, annotation := range annotations {
		// This is the key as the audit log has it.
		key := policyName + "/" + annotation.Key
		errs = append(errs, invalid(path.Index(i).Child("key"), key, validation.IsQualifiedName(key))...)

		if at := path.Index(i).Child("valueExpression"); len(strings.TrimSpace(annotation.ValueExpression)) > maxAuditExpressionBytes {
			errs = append(errs, field.Required(at, fmt.Sprintf("write an expression of at most %d bytes", maxAuditExpressionBytes)))
		} else {
			errs = append(errs, c.check(at, &validating.AuditAnnotationCondition{ValueExpression: annotation.ValueExpression}, c.declarations())...)
		}
		errs = append(errs, keys.check(path.Index(i).Child("key"), annotation.Key)...)
	}
	return errs
}

func validateStatus(status *v1.ValidatingAdmissionPolicyStatus) (errs field.ErrorList) {
	path := field.NewPath("status")
	if status.TypeChecking != nil {
		for i, warning := range status.TypeChecking.ExpressionWarnings {
			at := path.Child("typeChecking", "expressionWarnings").Index(i)
			if warning.Warning == "" {
				errs = append(errs, field.Required(at.Child("warning"), ""))
			}
			if ref := strings.TrimSpace(warning.FieldRef); ref == "" {
				errs = append(errs, field.Required(at.Child("fieldRef"), ""))
			} else if err := jsonpath.New("fieldRef").Parse("{" + ref + "}"); err != nil {
				errs = append(errs, field.Invalid(at.Child("fieldRef"), ref, "must be a JSONPath: "+err.Error()))
			}
		}
	}
	return append(errs, metavalidation.ValidateConditions(status.Conditions, path.Child("conditions"))...)
}
