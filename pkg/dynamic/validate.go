package dynamic

import (
	"fmt"
	"strings"

	"k8s.io/apimachinery/pkg/util/validation/field"

	"arbor.dev/arbor/pkg/expression"
)

// The limits of one spec, over all its versions.
const (
	maxSpecBytes    = 1280 << 10
	maxVersions     = 64
	maxNodes        = 20_000
	maxDepth        = 64
	maxRules        = 1_000
	maxRuleBytes    = 256 << 10
	maxOneRuleBytes = 16 << 10
	maxPatternSteps = 250_000
	// maxOneCompiledBytes must leave room in the cache, or each request would compile again.
	maxOneCompiledBytes = maxCompiledBytes / 2
)

// reservedDomains are Arbor's own, with every group below them.
var reservedDomains = []string{"kcp.io", "arbor.dev"}

// ValidateLimits refuses a spec that would cost too much to compile. It is
// cheap, so run it before Kubernetes' validation, and skip that if it fails.
func ValidateLimits(spec *Spec, path *field.Path) (errs field.ErrorList) {
	size := Measure(spec)
	for _, limit := range []struct {
		have, most   int
		what, wayOut string
	}{
		{size.Bytes, maxSpecBytes, "bytes", "shorten its descriptions or drop old versions"},
		{size.Versions, maxVersions, "versions", "drop old versions"},
		{size.Nodes, maxNodes, "schema nodes", "drop old versions, or leave a part open with x-kubernetes-preserve-unknown-fields"},
		{size.depth, maxDepth, "levels of nesting", "flatten the schema"},
		{len(size.rules), maxRules, "CEL expressions", "drop old versions or merge rules"},
		{size.ruleBytes, maxRuleBytes, "bytes of CEL", "drop old versions or shorten rules"},
		{size.longestRule, maxOneRuleBytes, "bytes in one CEL expression", "split the rule"},
		{size.patternSteps, maxPatternSteps, "steps in its patterns", "use maxLength instead of counted repetitions"},
		{size.compiledBytes() >> 20, maxOneCompiledBytes >> 20, "MiB of compiled rules, defaults and enums", "drop old versions, or move rules down to the fields that they read"},
	} {
		if limit.have > limit.most {
			errs = append(errs, field.Forbidden(path, fmt.Sprintf("has %d %s, and the limit is %d; %s", limit.have, limit.what, limit.most, limit.wayOut)))
		}
	}
	if len(errs) > 0 {
		return errs
	}
	var effort expression.Effort
	for _, rule := range size.rules {
		effort.Add(rule)
	}
	if err := effort.Err(); err != nil {
		return field.ErrorList{field.Forbidden(path, err.Error())}
	}
	// Kubernetes' validation matches defaults against their patterns.
	chargePatterns(size)
	return nil
}

// ValidateForWorkspace refuses what Kubernetes allows in a spec and a workspace
// cannot: a group of the server's, and a webhook behind a Service.
func ValidateForWorkspace(spec *Spec, builtIn func(group string) bool, path *field.Path) (errs field.ErrorList) {
	if builtIn(spec.Group) {
		errs = append(errs, field.Invalid(path.Child("group"), spec.Group, "is a built-in group; use a domain of your own"))
	}
	for _, domain := range reservedDomains {
		if len(errs) == 0 && strings.HasSuffix("."+spec.Group, "."+domain) {
			errs = append(errs, field.Invalid(path.Child("group"), spec.Group, domain+" and the groups below it are reserved; use a domain of your own"))
		}
	}
	if c := spec.Conversion; c != nil && c.Webhook != nil && c.Webhook.ClientConfig != nil && c.Webhook.ClientConfig.Service != nil {
		errs = append(errs, field.Forbidden(path.Child("conversion", "webhook", "clientConfig", "service"), "a workspace has no Services; give the webhook's url"))
	}
	return errs
}
