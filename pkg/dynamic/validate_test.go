package dynamic

import (
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"

	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"k8s.io/apimachinery/pkg/util/validation/field"
)

func TestLimits(t *testing.T) {
	// widgets puts two nodes, on two levels, above the fields.
	const above = 2
	nest := func(levels int) *Spec {
		node := props{Type: "string"}
		for i := range levels - above - 1 {
			inner := node
			switch i % 3 {
			case 0:
				node = props{Items: &apiextensionsv1.JSONSchemaPropsOrArray{Schema: &inner}}
			case 1:
				node = props{AdditionalProperties: &apiextensionsv1.JSONSchemaPropsOrBool{Schema: &inner}}
			default:
				node = props{AnyOf: []props{inner}}
			}
		}
		return widgets(1, repeated(1, node))
	}
	for what, limit := range map[string]struct {
		most int
		with func(n int) *Spec
	}{
		"versions":                    {maxVersions, func(n int) *Spec { return widgets(n, nil) }},
		"schema nodes":                {maxNodes, func(n int) *Spec { return widgets(1, repeated(n-above, props{})) }},
		"levels of nesting":           {maxDepth, nest},
		"CEL expressions":             {maxRules / 2, func(n int) *Spec { return widgets(2, repeated(n, ruled("true"))) }},
		"bytes of CEL":                {maxRuleBytes >> 10, func(n int) *Spec { return widgets(1, repeated(n, ruled(strings.Repeat(" ", 1<<10)))) }},
		"bytes in one CEL expression": {maxOneRuleBytes, func(n int) *Spec { return widgets(1, repeated(1, ruled(strings.Repeat(" ", n)))) }},
		"MiB of compiled": {maxOneCompiledBytes >> 20, func(n int) *Spec {
			const bytesPerMiB = (1 << 20) / 146
			return widgets(1, repeated(1, props{Default: &apiextensionsv1.JSON{Raw: make([]byte, n*bytesPerMiB)}}))
		}},
		"steps in its patterns": {maxPatternSteps / (2000 + patternOverhead), func(n int) *Spec { return widgets(1, repeated(n, props{Pattern: "a{1000}"})) }},
	} {
		if errs := ValidateLimits(limit.with(limit.most), field.NewPath("spec")); len(errs) > 0 {
			t.Errorf("at the limit of %s: %v", what, errs)
		}
		errs := ValidateLimits(limit.with(limit.most+1), field.NewPath("spec"))
		if !slices.ContainsFunc(errs, func(err *field.Error) bool { return strings.Contains(err.Detail, what) }) {
			t.Errorf("past the limit of %s: %v", what, errs)
		}
	}
}

func TestRulesThatAreSlowToCompileAreRefused(t *testing.T) {
	dense := strings.Repeat("1==1&&", 1000) + "true"
	for name, field := range map[string]props{
		"a type that doubles": ruled("[1]" + strings.Repeat(".map(a,{a:a})", 40) + ".size()>0"),
		"many dense rules":    ruled(slices.Repeat([]string{dense}, 40)...),
	} {
		errs := ValidateLimits(widgets(1, repeated(1, field)), nil)
		if len(errs) != 1 || !strings.Contains(errs[0].Detail, "too complex to compile") {
			t.Errorf("%s: %v", name, errs)
		}
	}
}

func TestStepsCoverTheHeapOfAPattern(t *testing.T) {
	for _, pattern := range []string{strings.Repeat(`\pL`, 500), `^\pL{500}$`} {
		before := heapBytes()
		compiled := regexp.MustCompile(pattern)
		actual := heapBytes() - before
		runtime.KeepAlive(compiled)
		if estimate := Measure(widgets(1, repeated(1, props{Pattern: pattern}))).compiledBytes(); actual > estimate {
			t.Errorf("%.12s holds %d bytes, and is estimated at %d", pattern, actual, estimate)
		}
	}
}
