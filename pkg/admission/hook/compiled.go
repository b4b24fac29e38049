package hook

import (
	"sync"

	v1 "k8s.io/api/admissionregistration/v1"
	"k8s.io/apiserver/pkg/admission/plugin/cel"
	"k8s.io/apiserver/pkg/admission/plugin/webhook/matchconditions"
	"k8s.io/apiserver/pkg/cel/environment"
	"k8s.io/utils/lru"

	"arbor.dev/arbor/pkg/registry/admissionregistration"
)

// MetricName stands in metrics for every name that a tenant has chosen.
const MetricName = "tenant"

// What compiled CEL takes in memory, roughly.
const (
	bytesPerExpression = 32 << 10
	bytesPerSourceByte = 100
	// bytesPerEnvironment is for a policy with variables, which cannot share one.
	bytesPerEnvironment = 512 << 10
)

// Compiled shares compiled forms between workspaces, by the digest of their
// source. It is bounded, and the least recently used go first.
type Compiled[V any] struct {
	maxBytes int

	mu     sync.Mutex
	recent *lru.Cache // of *compilation[V] by Digest
	bytes  int
}

type compilation[V any] struct {
	result func() (V, error)
	bytes  int
}

// NewCompiled makes a cache that holds about this many bytes.
func NewCompiled[V any](maxBytes int) *Compiled[V] {
	c := &Compiled[V]{maxBytes: maxBytes}
	c.recent = lru.NewWithEvictionFunc(0, func(_ lru.Key, evicted any) { c.bytes -= evicted.(*compilation[V]).bytes })
	return c
}

// Get returns what compile makes, calling it once for concurrent callers. On a
// miss it asks weigh for the size of the result.
func (c *Compiled[V]) Get(digest Digest, weigh func() int, compile func() (V, error)) (V, error) {
	return c.entry(digest, weigh, compile).result()
}

func (c *Compiled[V]) entry(digest Digest, weigh func() int, compile func() (V, error)) *compilation[V] {
	c.mu.Lock()
	defer c.mu.Unlock()
	if found, ok := c.recent.Get(digest); ok {
		return found.(*compilation[V])
	}
	added := &compilation[V]{result: sync.OnceValues(compile), bytes: min(weigh(), c.maxBytes)}
	c.recent.Add(digest, added)
	for c.bytes += added.bytes; c.bytes > c.maxBytes; {
		c.recent.RemoveOldest()
	}
	return added
}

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
