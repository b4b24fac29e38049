package hook

import (
	v1 "k8s.io/api/admissionregistration/v1"
	"k8s.io/apiserver/pkg/admission/plugin/cel"
	"k8s.io/apiserver/pkg/admission/plugin/webhook/matchconditions"
	"k8s.io/apiserver/pkg/cel/environment"

	"arbor.dev/arbor/pkg/registry/admissionregistration"
)

// MetricName stands in metrics for every name that a tenant has chosen.
const MetricName = "tenant"

// What compiled CEL takes in memory, roughly.
const (
	bytesPerExpression = 32 << 10
	bytesPerSourceByte = 100
	// bytesPerEnvironment is for a policy with variables, which cannot share one.
	bytesPerEnvironment = 256 << 10
)

// Weigh estimates the memory that expressions take once compiled.
func Weigh(expressions admissionregistration.Expressions, variables []v1.Variable) int {
	bytes := len(expressions)*bytesPerExpression + expressions.Bytes()*bytesPerSourceByte
	if len(variables) > 0 {
		bytes += bytesPerEnvironment
	}
	return bytes
}

// CompileConditions compiles match conditions; for none it returns nil. The kind
// and the step label its metrics.
func CompileConditions(compiler cel.ConditionCompiler, conditions []v1.MatchCondition, hasParams bool,
	onError *v1.FailurePolicyType, kind, step string) matchconditions.Matcher {
	if len(conditions) == 0 {
		return nil
	}
	expressions := make([]cel.ExpressionAccessor, len(conditions))
	for i, condition := range conditions {
		expressions[i] = (*matchconditions.MatchCondition)(&condition)
	}
	declarations := cel.OptionalVariableDeclarations{HasParams: hasParams, HasAuthorizer: true}
	return matchconditions.NewMatcher(compiler.CompileCondition(expressions, declarations, environment.StoredExpressions), onError, kind, step, MetricName)
}
