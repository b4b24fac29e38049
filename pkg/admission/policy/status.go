package policy

import (
	"context"
	"fmt"
	"slices"

	"github.com/kcp-dev/logicalcluster/v3"
	v1 "k8s.io/api/admissionregistration/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apiserver/pkg/admission/plugin/policy/validating"
	"k8s.io/apiserver/pkg/cel/openapi/resolver"
	"k8s.io/kube-openapi/pkg/validation/spec"

	"arbor.dev/arbor/pkg/apiset"
	"arbor.dev/arbor/pkg/controller"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/registry/admissionregistration"
)

// Upstream's checker compiles all variables anew for each expression and kind,
// and tries every combination in a rule. These keep one policy from holding up the rest.
const (
	maxCheckedKinds     = 10
	maxCheckedResources = 1000
	maxCheckedBytes     = 128 << 10
	maxCheckedSteps     = 2_000_000
	// bytesPerCompilation is charged for each compilation, however short.
	bytesPerCompilation = 256
)

const workers = 2

type typeChecker struct {
	policies  *registry.Store[*v1.ValidatingAdmissionPolicy]
	resources apiset.Source
	catalog   Catalog
}

// NewStatusController type-checks each generation of a ValidatingAdmissionPolicy
// against its workspace's schemas, and reports in its status.
func NewStatusController(changes *feed.Feed, policies *registry.Store[*v1.ValidatingAdmissionPolicy], resources apiset.Source, catalog Catalog) controller.Runner {
	c := &typeChecker{policies: policies, resources: resources, catalog: catalog}
	return &controller.Controller[keyspace.Ref]{
		Name:    "policy-status",
		Feed:    changes,
		Workers: workers,
		Triggers: []controller.Trigger[keyspace.Ref]{{
			Resources: []schema.GroupResource{policies.Location.GroupResource},
			Handle: func(change feed.Change, enqueue func(keyspace.Ref)) {
				if !change.Deleted() {
					enqueue(change.Ref)
				}
			},
		}},
		Resume: func(ctx context.Context, enqueue func(keyspace.Ref)) error {
			return policies.Each(ctx, func(ref keyspace.Ref, policy *v1.ValidatingAdmissionPolicy) {
				if unchecked(policy) {
					enqueue(ref)
				}
			})
		},
		Owner: func(key keyspace.Ref) string { return key.Cluster.String() },
		Reconcile: func(ctx context.Context, ref keyspace.Ref) error {
			if err := c.reconcile(ctx, ref); !apierrors.IsNotFound(err) {
				return err
			}
			return nil
		},
	}
}

func unchecked(policy *v1.ValidatingAdmissionPolicy) bool {
	return policy.Status.ObservedGeneration < policy.Generation
}

func (c *typeChecker) reconcile(ctx context.Context, ref keyspace.Ref) error {
	checked, err := c.policies.Get(ctx, ref)
	if err != nil || !unchecked(checked) {
		return err
	}
	warnings, err := c.check(ctx, ref.Cluster, checked)
	if err != nil {
		return err
	}
	_, err = c.policies.Update(ctx, ref, func(policy *v1.ValidatingAdmissionPolicy) error {
		// A policy that has changed meanwhile is in the queue again.
		if policy.UID == checked.UID && policy.Generation == checked.Generation {
			policy.Status.ObservedGeneration = policy.Generation
			policy.Status.TypeChecking = &v1.TypeChecking{ExpressionWarnings: warnings}
		}
		return nil
	})
	return err
}

func (c *typeChecker) check(ctx context.Context, cluster logicalcluster.Name, policy *v1.ValidatingAdmissionPolicy) ([]v1.ExpressionWarning, error) {
	if tooLargeToCheck(&policy.Spec) {
		return []v1.ExpressionWarning{{FieldRef: "spec", Warning: "The policy is in force, but too large to be type-checked. Split it to have it checked."}}, nil
	}
	resources, err := c.resources.Resources(ctx, cluster)
	if err != nil {
		return nil, err
	}
	types := &workspaceTypes{ctx: ctx, cluster: cluster, resources: resources, catalog: c.catalog}
	return (&validating.TypeChecker{SchemaResolver: types, RestMapper: types}).Check(policy), nil
}

func tooLargeToCheck(policy *v1.ValidatingAdmissionPolicySpec) bool {
	var resources, variables, bytes int
	for _, rule := range policy.MatchConstraints.ResourceRules {
		resources += len(rule.APIGroups) * len(rule.APIVersions) * len(rule.Resources)
	}
	for _, variable := range policy.Variables {
		variables += len(variable.Expression) + bytesPerCompilation
	}
	for _, check := range policy.Validations {
		for _, source := range []string{check.Expression, check.MessageExpression} {
			if source != "" {
				bytes += variables + len(source) + bytesPerCompilation
			}
		}
	}
	kinds := min(resources, maxCheckedKinds)
	if resources > maxCheckedResources || bytes*kinds > maxCheckedBytes {
		return true
	}
	ofVariables := admissionregistration.Effort(nil, policy.Variables).Steps()
	ofAll := admissionregistration.Effort(admissionregistration.ValidatingExpressions(policy), policy.Variables).Steps()
	return (ofAll+2*len(policy.Validations)*ofVariables)*kinds > maxCheckedSteps
}

// workspaceTypes answers the checker for one policy. Of a RESTMapper the checker calls only KindsFor.
type workspaceTypes struct {
	meta.RESTMapper

	ctx       context.Context
	cluster   logicalcluster.Name
	resources []apiset.Resource
	catalog   Catalog
	named     int
}

func (w *workspaceTypes) KindsFor(resource schema.GroupVersionResource) ([]schema.GroupVersionKind, error) {
	i := slices.IndexFunc(w.resources, func(r apiset.Resource) bool { return r.GroupResource == resource.GroupResource() })
	if i < 0 || w.named == maxCheckedKinds {
		return nil, nil
	}
	w.named++
	return []schema.GroupVersionKind{resource.GroupVersion().WithKind(w.resources[i].Kind)}, nil
}

func (w *workspaceTypes) ResolveSchema(gvk schema.GroupVersionKind) (*spec.Schema, error) {
	kind, err := w.catalog.Kind(w.ctx, w.cluster, gvk)
	if err != nil {
		return nil, err
	}
	if kind == nil {
		return nil, fmt.Errorf("%s: %w", gvk, resolver.ErrSchemaNotFound)
	}
	return kind.Schema()
}
