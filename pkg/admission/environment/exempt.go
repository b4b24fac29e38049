package environment

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/kcp-dev/logicalcluster/v3"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apiserver/pkg/admission"

	"arbor.dev/arbor/pkg/registry/environments"
	api "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
)

var (
	errOnlyStops  = errors.New("the provisioner can only add or remove the finalizer " + api.ProvisionerFinalizer + ", and set spec.desiredStatus to Stopped")
	errOnlyEvents = errors.New("the provisioner can only write Events about Environments")
)

type chain interface {
	admission.MutationInterface
	admission.ValidationInterface
}

type exemption struct{ ordinary chain }

// Exempting runs plugins, among them tenants' policies, webhooks and limits, on
// all requests but those that a tenant must neither block nor bend: the
// provisioner's, any write of an Environment's status, and template reviews.
// The provisioner's are held to its own narrow rule instead.
func Exempting(plugins ...admission.Interface) admission.Interface {
	return exemption{admission.NewChainHandler(plugins...)}
}

func (exemption) Handles(admission.Operation) bool { return true }

func isExempt(ctx context.Context, a admission.Attributes) bool {
	resource := a.GetResource().GroupResource()
	return environments.ByProvisioner(ctx) || resource == environments.ReviewResource ||
		(resource == api.Resource("environments") && a.GetSubresource() == "status")
}

// Admit sees the result of any verb and patch type, beside the object that it replaces.
func (e exemption) Admit(ctx context.Context, a admission.Attributes, o admission.ObjectInterfaces) error {
	if !isExempt(ctx, a) {
		return e.ordinary.Admit(ctx, a, o)
	}
	// The status subresource drops all but the status.
	if !environments.ByProvisioner(ctx) || a.GetSubresource() == "status" {
		return nil
	}
	if err := checkProvisioner(a.GetObject(), a.GetOldObject()); err != nil {
		return admission.NewForbidden(a, err)
	}
	return nil
}

func (e exemption) Validate(ctx context.Context, a admission.Attributes, o admission.ObjectInterfaces) error {
	if isExempt(ctx, a) {
		return nil
	}
	return e.ordinary.Validate(ctx, a, o)
}

func checkProvisioner(obj, old runtime.Object) error {
	if event, ok := obj.(*corev1.Event); ok {
		if before, updates := old.(*corev1.Event); !aboutEnvironment(event) || (updates && !aboutEnvironment(before)) {
			return errOnlyEvents
		}
		return nil
	}
	env, _ := obj.(*api.Environment)
	before, _ := old.(*api.Environment)
	if env == nil || before == nil {
		return errOnlyStops
	}
	allowed := tenantsPart(before)
	if env.Spec.DesiredStatus == api.DesiredStopped {
		allowed.Spec.DesiredStatus = api.DesiredStopped
	}
	if !equality.Semantic.DeepEqual(tenantsPart(env), allowed) {
		return errOnlyStops
	}
	return nil
}

// aboutEnvironment refuses finalizers too, with which an Event could hold up a deletion.
func aboutEnvironment(e *corev1.Event) bool {
	return e.InvolvedObject.GroupVersionKind().GroupKind() == api.Kind("Environment") && len(e.Finalizers) == 0
}

// tenantsPart is all that an update could change, but for the provisioner's finalizer.
func tenantsPart(env *api.Environment) api.Environment {
	annotations := maps.Clone(env.Annotations)
	delete(annotations, logicalcluster.AnnotationKey)
	return api.Environment{Spec: env.Spec, ObjectMeta: metav1.ObjectMeta{
		GenerateName: env.GenerateName, Labels: env.Labels, Annotations: annotations, OwnerReferences: env.OwnerReferences,
		Finalizers: slices.DeleteFunc(slices.Clone(env.Finalizers), func(name string) bool { return name == api.ProvisionerFinalizer }),
	}}
}
