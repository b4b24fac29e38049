package admissionregistration

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"

	v1 "k8s.io/api/admissionregistration/v1"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"k8s.io/apiserver/pkg/admission/plugin/cel"
	"k8s.io/apiserver/pkg/admission/plugin/policy/validating"
	"k8s.io/apiserver/pkg/admission/plugin/webhook/matchconditions"
	apiservercel "k8s.io/apiserver/pkg/cel"
	"k8s.io/apiserver/pkg/cel/environment"

	"arbor.dev/arbor/pkg/expression"
)

const (
	maxMatchConditions = 64
	// These bound the work of parsing one object. Effort bounds that of checking its types.
	maxExpressions     = 512
	maxTotalBytes      = 64 << 10
	maxExpressionBytes = 8 << 10
)

var (
	// plainCompiler is never given a variable, and so can be shared.
	plainCompiler = sync.OnceValues(newCompiler)

	identifier = regexp.MustCompile(`^[A-Za-z_]\w*$`)
	keywords   = strings.Fields("as break const continue else false for function if import in let loop namespace null package return true var void while")
)

func newCompiler() (*cel.CompositedCompiler, error) {
	return cel.NewCompositedCompiler(environment.MustBaseEnvSet(environment.DefaultCompatibilityVersion()))
}

// CompilerFor returns a compiler in which these variables, and no others, may
// then be stored. The first call builds the CEL environment.
func CompilerFor(variables []v1.Variable) (*cel.CompositedCompiler, error) {
	if len(variables) == 0 {
		return plainCompiler()
	}
	return newCompiler()
}

// Expressions are the CEL sources of one object.
type Expressions []string

// Bytes is their total length.
func (e Expressions) Bytes() (n int) {
	for _, source := range e {
		n += len(source)
	}
	return n
}

// ConditionExpressions lists the sources of match conditions.
func ConditionExpressions(conditions []v1.MatchCondition) (e Expressions) {
	for _, condition := range conditions {
		e = append(e, condition.Expression)
	}
	return e
}

func variableExpressions(variables []v1.Variable) (e Expressions) {
	for _, variable := range variables {
		e = append(e, variable.Expression)
	}
	return e
}

// Effort is that of compiling one object's expressions, which include those of its variables.
func Effort(all Expressions, variables []v1.Variable) *expression.Effort {
	effort := &expression.Effort{}
	for _, variable := range variables {
		effort.AddVariable(variable.Name, variable.Expression)
	}
	counted := variableExpressions(variables)
	for _, source := range all {
		if i := slices.Index(counted, source); i >= 0 {
			counted = slices.Delete(counted, i, i+1)
		} else {
			effort.Add(source)
		}
	}
	return effort
}

// checker compiles the expressions of one object as it is written.
type checker struct {
	hasParams bool
	variables []v1.Variable
	// stored were accepted before, and may use what a newer release allowed.
	stored   Expressions
	compiler *cel.CompositedCompiler
}

// prepare refuses an object that is too large, before anything is compiled.
func (c *checker) prepare(path *field.Path, all Expressions) field.ErrorList {
	if len(all) > maxExpressions || all.Bytes() > maxTotalBytes {
		return field.ErrorList{field.Forbidden(path, fmt.Sprintf(
			"has %d CEL expressions of %d bytes in all, and the limits are %d and %d; split it into several objects",
			len(all), all.Bytes(), maxExpressions, maxTotalBytes))}
	}
	if all.Bytes() == 0 {
		return nil
	}
	if err := Effort(all, c.variables).Err(); err != nil {
		return field.ErrorList{field.Forbidden(path, err.Error())}
	}
	var err error
	if c.compiler, err = CompilerFor(c.variables); err != nil {
		return field.ErrorList{field.InternalError(path, err)}
	}
	return nil
}

func (c *checker) declarations() cel.OptionalVariableDeclarations {
	return cel.OptionalVariableDeclarations{HasParams: c.hasParams, HasAuthorizer: true}
}

func (c *checker) check(path *field.Path, expression cel.ExpressionAccessor, declarations cel.OptionalVariableDeclarations) field.ErrorList {
	source := expression.GetExpression()
	if strings.TrimSpace(source) == "" {
		return field.ErrorList{field.Required(path, "write a CEL expression")}
	}
	if len(source) > maxExpressionBytes {
		return field.ErrorList{field.TooLong(path, source, maxExpressionBytes)}
	}
	mode := environment.NewExpressions
	if slices.Contains(c.stored, source) {
		mode = environment.StoredExpressions
	}
	var result cel.CompilationResult
	if variable, ok := expression.(*validating.Variable); ok {
		result = c.compiler.CompileAndStoreVariable(variable, declarations, mode)
	} else {
		result = c.compiler.CompileCELExpression(expression, declarations, mode)
	}
	switch {
	case result.Error == nil:
		return nil
	case result.Error.Type == apiservercel.ErrorTypeInternal:
		return field.ErrorList{field.InternalError(path, result.Error)}
	}
	return field.ErrorList{field.Invalid(path, source, result.Error.Detail)}
}

// conditions comes before declareVariables, since a match condition cannot use a variable.
func (c *checker) conditions(path *field.Path, conditions []v1.MatchCondition) (errs field.ErrorList) {
	if len(conditions) > maxMatchConditions {
		errs = append(errs, field.TooMany(path, len(conditions), maxMatchConditions))
	}
	names := distinct{}
	for i, condition := range conditions {
		errs = append(errs, c.check(path.Index(i).Child("expression"), (*matchconditions.MatchCondition)(&condition), c.declarations())...)
		at := path.Index(i).Child("name")
		if condition.Name == "" {
			errs = append(errs, field.Required(at, ""))
			continue
		}
		errs = append(errs, invalid(at, condition.Name, validation.IsQualifiedName(condition.Name))...)
		errs = append(errs, names.check(at, condition.Name)...)
	}
	return errs
}

func (c *checker) declareVariables(path *field.Path) (errs field.ErrorList) {
	for i, variable := range c.variables {
		switch at := path.Index(i).Child("name"); {
		case strings.TrimSpace(variable.Name) == "":
			errs = append(errs, field.Required(at, ""))
		case !identifier.MatchString(variable.Name) || slices.Contains(keywords, variable.Name):
			errs = append(errs, field.Invalid(at, variable.Name, "must be a CEL identifier: letters, digits and underscores, no leading digit, and no keyword"))
		}
		expression := &validating.Variable{Name: variable.Name, Expression: variable.Expression}
		errs = append(errs, c.check(path.Index(i).Child("expression"), expression, c.declarations())...)
	}
	return errs
}
