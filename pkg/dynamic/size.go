package dynamic

import (
	"regexp/syntax"
	"slices"

	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
)

// patternOverhead is what the shortest compiled pattern takes, in steps.
const patternOverhead = 16

// classBoundsPerStep charges for the ranges of a class, of which \pL has hundreds.
const classBoundsPerStep = 7

// Size is what the cost of compiling a spec depends on, summed over its versions.
type Size struct {
	// Bytes is the length of the spec as protobuf.
	Bytes    int
	Versions int
	// Nodes counts schemas, nested ones too.
	Nodes int

	depth        int
	rules        []string
	ruleBytes    int
	longestRule  int
	patternSteps int
	// Each node with rules is a scope, which has CEL types of its own for all nodes within it.
	scopes       int
	nodesInScope int
	// literalBytes is the JSON of defaults and enums, which is far larger once decoded.
	literalBytes int
}

// Measure takes time linear in the spec, which need not be valid.
func Measure(spec *Spec) Size {
	size := Size{Bytes: spec.Size(), Versions: len(spec.Versions)}
	if size.Bytes > maxSpecBytes {
		return size
	}
	for _, version := range spec.Versions {
		if version.Schema != nil {
			size.add(version.Schema.OpenAPIV3Schema, 1)
		}
	}
	return size
}

func (s *Size) add(schema *apiextensionsv1.JSONSchemaProps, depth int) {
	if schema == nil {
		return
	}
	s.Nodes++
	s.depth = max(s.depth, depth)
	if len(schema.XValidations) > 0 {
		s.scopes++
		outside := s.Nodes - 1
		defer func() { s.nodesInScope += s.Nodes - outside }()
	}
	if schema.Default != nil {
		s.literalBytes += len(schema.Default.Raw)
	}
	for _, value := range schema.Enum {
		s.literalBytes += len(value.Raw)
	}
	for _, rule := range schema.XValidations {
		for _, expression := range []string{rule.Rule, rule.MessageExpression} {
			if expression != "" {
				s.rules = append(s.rules, expression)
				s.ruleBytes += len(expression)
				s.longestRule = max(s.longestRule, len(expression))
			}
		}
	}
	if schema.Pattern != "" && s.patternSteps <= maxPatternSteps {
		// One that does not parse is left for validation to report.
		if pattern, err := syntax.Parse(schema.Pattern, syntax.Perl); err == nil {
			s.patternSteps += patternOverhead + steps(pattern)
		}
	}

	for _, child := range schema.Properties {
		s.add(&child, depth+1)
	}
	for _, child := range slices.Concat(schema.AllOf, schema.AnyOf, schema.OneOf) {
		s.add(&child, depth+1)
	}
	s.add(schema.Not, depth+1)
	if schema.Items != nil {
		s.add(schema.Items.Schema, depth+1)
	}
	if schema.AdditionalProperties != nil {
		s.add(schema.AdditionalProperties.Schema, depth+1)
	}
}

// steps is about the length of a pattern's program, in which counted repetitions are written out.
func steps(pattern *syntax.Regexp) int {
	n := 1
	if pattern.Op == syntax.OpLiteral {
		n = len(pattern.Rune)
	}
	if pattern.Op == syntax.OpCharClass {
		n += len(pattern.Rune) / classBoundsPerStep
	}
	for _, sub := range pattern.Sub {
		n += steps(sub)
	}
	if pattern.Op == syntax.OpRepeat {
		n *= max(pattern.Min, pattern.Max, 1)
	}
	return n
}

// compiledBytes estimates the heap that a definition holds with every version
// compiled. A test compares it with the real one.
func (s Size) compiledBytes() int {
	const (
		perDefinition  = 48 << 10
		perVersion     = 24 << 10
		perNode        = 2 << 10
		perScope       = 64 << 10
		perNodeInScope = 512
		perRule        = 20 << 10
		perRuleByte    = 128
		perStep        = 48
		perLiteralByte = 144
	)
	return perDefinition + 2*s.Bytes + s.Versions*perVersion + s.Nodes*perNode +
		s.scopes*perScope + s.nodesInScope*perNodeInScope + len(s.rules)*perRule + s.ruleBytes*perRuleByte +
		s.patternSteps*perStep + s.literalBytes*perLiteralByte
}
