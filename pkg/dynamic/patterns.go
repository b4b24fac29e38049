package dynamic

import (
	"regexp"
	"sync/atomic"
	_ "unsafe" // for go:linkname

	_ "k8s.io/kube-openapi/pkg/validation/validate" // which owns upstreamPatterns
)

// maxCachedPatternSteps is some 50 MB of compiled patterns.
const maxCachedPatternSteps = 1_000_000

// upstreamPatterns holds a map of every pattern that a schema has ever been
// validated with. Upstream neither bounds nor exports it, and here tenants fill
// it. A test fails if an upgrade renames it or changes its type.
//
//go:linkname upstreamPatterns k8s.io/kube-openapi/pkg/validation/validate.reDict
var upstreamPatterns atomic.Value

var cachedPatternSteps atomic.Int64

// chargePatterns accounts for patterns that are about to be used, and empties
// the cache when it may be full. Those still in use are compiled again.
func chargePatterns(size Size) {
	if cachedPatternSteps.Add(int64(size.patternSteps)) > maxCachedPatternSteps {
		cachedPatternSteps.Store(int64(size.patternSteps))
		upstreamPatterns.Store(map[string]*regexp.Regexp{})
	}
}
