// Package expression estimates what it takes to compile tenants' CEL. Kubernetes
// bounds the cost of evaluating an expression, but not that of checking its
// types, which cannot be interrupted either. The package also bounds the
// quantities that CEL parses.
package expression

import (
	"fmt"
	"math"
	"regexp"
	"sync"

	"github.com/google/cel-go/cel"
	"github.com/google/cel-go/common/ast"
	"k8s.io/apiserver/pkg/cel/environment"
)

// maxSteps is for all expressions of one object. It takes about a second.
const maxSteps = 10_000_000

var (
	parser = sync.OnceValue(func() *cel.Env {
		return environment.MustBaseEnvSet(environment.DefaultCompatibilityVersion()).StoredExpressionsEnv()
	})
	word = regexp.MustCompile(`\w+`)
)

// Effort adds up the steps of compiling some expressions. It only parses them.
type Effort struct {
	steps     float64
	variables map[string]shape
}

// shape bounds the largest type that an expression can build.
type shape struct {
	// levels counts what wraps one type in another.
	levels int
	// forks counts the maps whose key may be of any type. Each can double a type: {a: a}.
	forks int
}

// Add counts an expression. One that does not parse is never checked, and so is free.
func (e *Effort) Add(source string) { e.add(source) }

// AddVariable counts an expression whose type later ones can build on.
func (e *Effort) AddVariable(name, source string) {
	if e.variables == nil {
		e.variables = map[string]shape{}
	}
	e.variables[name] = e.add(source)
}

// Steps is the estimate so far. Counting stops once it is past the limit.
func (e *Effort) Steps() int { return int(min(e.steps, 2*maxSteps)) }

// Err says how to get under the limit, or is nil.
func (e *Effort) Err() error {
	if e.steps <= maxSteps {
		return nil
	}
	return fmt.Errorf("its CEL is too complex to compile, at more than %d steps; split long expressions, and build fewer lists and maps in each", maxSteps)
}

func (e *Effort) add(source string) (s shape) {
	if source == "" || e.steps > maxSteps {
		return s
	}
	parsed, issues := parser().Parse(source)
	if issues.Err() != nil {
		return s
	}
	for _, name := range word.FindAllString(source, -1) {
		s.levels, s.forks = max(s.levels, e.variables[name].levels), max(s.forks, e.variables[name].forks)
	}
	var nodes, calls float64
	ast.PreOrderVisit(parsed.NativeRep().Expr(), ast.NewExprVisitor(func(node ast.Expr) {
		nodes++
		switch node.Kind() {
		case ast.ListKind:
			// One literal fixes the type of all its siblings.
			if items := node.AsList().Elements(); len(items) > 0 && items[0].Kind() != ast.LiteralKind {
				s.levels++
			}
		case ast.MapKind:
			entries := node.AsMap().Entries()
			if len(entries) == 0 || entries[0].AsMapEntry().Key().Kind() != ast.LiteralKind {
				s.forks++
			} else if entries[0].AsMapEntry().Value().Kind() != ast.LiteralKind {
				s.levels++
			}
		case ast.CallKind:
			calls++
			if name := node.AsCall().FunctionName(); name == "of" || name == "ofNonZeroValue" || name == "type" {
				s.levels++
			}
		}
	}))
	// For each node the checker copies all that it has inferred, and prints each part of the node's type.
	depth := float64(s.levels + s.forks)
	e.steps += nodes * (calls + math.Ldexp(depth*depth, s.forks))
	return s
}
