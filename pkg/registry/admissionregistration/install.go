// Package admissionregistration serves the admission policies, their bindings
// and the webhook configurations. The packages under pkg/admission enforce them.
package admissionregistration

import (
	"context"
	"fmt"
	"strings"

	v1 "k8s.io/api/admissionregistration/v1"
	apivalidation "k8s.io/apimachinery/pkg/api/validation"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"k8s.io/apiserver/pkg/authorization/authorizer"

	"arbor.dev/arbor/pkg/registry"
)

// staticSuffix is what Kubernetes keeps for configuration that it reads from disk.
const staticSuffix = ".static.k8s.io"

var specPath = field.NewPath("spec")

// Config is what it takes to check that an author may read a policy's params.
// Both work in the cluster of the context.
type Config struct {
	Authorizer authorizer.UnconditionalAuthorizer
	// ResourceOf names the resource of a kind, and reports whether it is served.
	ResourceOf func(ctx context.Context, kind schema.GroupVersionKind) (string, bool)
}

// Stores are the group's kinds.
type Stores struct {
	ValidatingPolicies *registry.Store[*v1.ValidatingAdmissionPolicy]
	ValidatingBindings *registry.Store[*v1.ValidatingAdmissionPolicyBinding]
	MutatingPolicies   *registry.Store[*v1.MutatingAdmissionPolicy]
	MutatingBindings   *registry.Store[*v1.MutatingAdmissionPolicyBinding]
	ValidatingWebhooks *registry.Store[*v1.ValidatingWebhookConfiguration]
	MutatingWebhooks   *registry.Store[*v1.MutatingWebhookConfiguration]
}

// Install serves the group.
func Install(r *registry.Registry, config Config) (s *Stores, err error) {
	s = &Stores{}
	if s.ValidatingPolicies, err = add(r, validatingPolicies(config)); err != nil {
		return nil, err
	}
	if s.ValidatingBindings, err = add(r, validatingBindings(config, s.ValidatingPolicies)); err != nil {
		return nil, err
	}
	if s.MutatingPolicies, err = add(r, mutatingPolicies(config)); err != nil {
		return nil, err
	}
	if s.MutatingBindings, err = add(r, mutatingBindings(config, s.MutatingPolicies)); err != nil {
		return nil, err
	}
	if s.ValidatingWebhooks, err = add(r, validatingWebhooks()); err != nil {
		return nil, err
	}
	if s.MutatingWebhooks, err = add(r, mutatingWebhooks()); err != nil {
		return nil, err
	}
	return s, nil
}

// add fills in what the six kinds have in common. Each validates a creation as
// an update of an empty object.
func add[T registry.Object](r *registry.Registry, kind registry.Kind[T]) (*registry.Store[T], error) {
	kind.Categories = []string{"api-extensions"}
	kind.RequireVersion = true
	kind.ValidateName = validateName
	kind.ValidateCreate = func(ctx context.Context, obj T) field.ErrorList { return kind.ValidateUpdate(ctx, obj, kind.New()) }
	return registry.Add(r, kind)
}

func validateName(name string, prefix bool) []string {
	problems := apivalidation.NameIsDNSSubdomain(name, prefix)
	if !prefix && strings.HasSuffix(name, staticSuffix) {
		problems = append(problems, fmt.Sprintf("the suffix %q is reserved; choose another name", staticSuffix))
	}
	return problems
}

// fill sets an optional field that was left out.
func fill[T any](optional **T, value T) {
	if *optional == nil {
		*optional = &value
	}
}
