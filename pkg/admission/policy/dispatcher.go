// Package policy enforces a workspace's ValidatingAdmissionPolicies and
// MutatingAdmissionPolicies, by handing them to upstream's dispatchers one
// request at a time.
package policy

import (
	"context"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/util/managedfields"
	"k8s.io/apiserver/pkg/admission"
	"k8s.io/apiserver/pkg/admission/plugin/policy/generic"
	"k8s.io/apiserver/pkg/admission/plugin/policy/mutating"
	"k8s.io/apiserver/pkg/admission/plugin/policy/validating"
	"k8s.io/component-base/metrics"
	"k8s.io/klog/v2"

	"arbor.dev/arbor/pkg/admission/hook"
	"arbor.dev/arbor/pkg/dynamic/hashcache"
)

// compiledBytes bounds each of the two caches of compiled policies.
const compiledBytes = 64 << 20

// Dispatcher implements hook.Dispatcher.
type Dispatcher struct {
	catalog    Catalog
	validators *hashcache.Cache[validating.Validator]
	mutators   *hashcache.Cache[mutating.PolicyEvaluator]
}

// NewDispatcher makes a dispatcher. It also keeps the names of policies and
// bindings out of this process's metrics.
func NewDispatcher(catalog Catalog) *Dispatcher {
	allowed := map[string]string{}
	for _, step := range []string{"validating", "mutating"} {
		for _, metric := range []string{"check_total", "check_duration_seconds"} {
			name := "apiserver_" + step + "_admission_policy_" + metric
			// No policy has the empty name, so all are counted as one.
			allowed[name+",policy"], allowed[name+",policy_binding"] = "", ""
		}
	}
	metrics.SetLabelAllowList(allowed)

	return &Dispatcher{
		catalog:    catalog,
		validators: hashcache.New[validating.Validator](compiledBytes),
		mutators:   hashcache.New[mutating.PolicyEvaluator](compiledBytes),
	}
}

// Validate implements hook.Dispatcher.
func (d *Dispatcher) Validate(ctx context.Context, set *hook.Set, r *hook.Request) error {
	hooks := prepare(ctx, d, set, set.ValidatingPolicies, r, validating.NewValidatingAdmissionPolicyAccessor, d.validator)
	if len(hooks) == 0 {
		return nil
	}
	return validating.NewDispatcher(r.Authorizer, generic.NewPolicyMatcher(r.Matcher)).Dispatch(ctx, r.Attributes, r.Objects, hooks)
}

// Mutate implements hook.Dispatcher.
func (d *Dispatcher) Mutate(ctx context.Context, set *hook.Set, r *hook.Request) error {
	if r.Attributes.GetOperation() == admission.Delete {
		return nil
	}
	hooks := prepare(ctx, d, set, set.MutatingPolicies, r, mutating.NewMutatingAdmissionPolicyAccessor, d.mutator)
	if len(hooks) == 0 {
		return nil
	}
	converters := typeConverters{ctx: ctx, catalog: d.catalog, cluster: r.Cluster}
	return mutating.NewDispatcher(r.Authorizer, r.Matcher, converters).Dispatch(ctx, r.Attributes, r.Objects, hooks)
}

// prepare readies only the policies that can apply to the request, so that the
// others are never compiled. What fails here is subject to the failurePolicy.
func prepare[P, B runtime.Object, E generic.Evaluator](ctx context.Context, d *Dispatcher, owner *hook.Set,
	policies []hook.Policy[P, B], r *hook.Request, access func(P) generic.PolicyAccessor, compile func(context.Context, hook.Digest, P) (E, error),
) (hooks []generic.PolicyHook[P, B, E]) {
	matcher := generic.NewPolicyMatcher(r.Matcher)
	for _, policy := range policies {
		definition := access(policy.Definition)
		matches, _, _, err := matcher.DefinitionMatches(r.Attributes, r.Objects, definition)
		if !matches && err == nil {
			continue
		}
		h := generic.PolicyHook[P, B, E]{Policy: policy.Definition, Bindings: policy.Bindings}
		if err == nil {
			h.ParamInformer, h.ParamScope, err = d.params(ctx, owner, definition.GetParamKind())
		}
		if err == nil {
			h.Evaluator, err = compile(ctx, policy.Digest, policy.Definition)
		}
		h.ConfigurationError = err
		hooks = append(hooks, h)
	}
	return hooks
}

// typeConverters implements patch.TypeConverterManager for the workspace of one request.
type typeConverters struct {
	ctx     context.Context
	catalog Catalog
	cluster logicalcluster.Name
}

func (typeConverters) Run(context.Context) {}

func (c typeConverters) GetTypeConverter(gvk schema.GroupVersionKind) managedfields.TypeConverter {
	// A Scale has no list, so merging one takes no schema.
	if gvk.GroupKind() == (schema.GroupKind{Group: "autoscaling", Kind: "Scale"}) {
		return managedfields.NewDeducedTypeConverter()
	}
	var converter managedfields.TypeConverter
	kind, err := c.catalog.Kind(c.ctx, c.cluster, gvk)
	if kind != nil {
		converter, err = kind.TypeConverter()
	}
	if err != nil {
		klog.FromContext(c.ctx).Error(err, "A mutating policy lacks the schema of a kind", "cluster", c.cluster, "kind", gvk)
		return nil
	}
	return converter
}
