package apiexport

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apiserver/pkg/admission"

	"arbor.dev/arbor/pkg/registry/apis"
)

// NewAdmission holds what a provider writes under a claim to the claim's selector.
// Storage hides what is outside it, so no write moves an object in or out.
func NewAdmission() admission.Interface {
	return plugin{admission.NewHandler(admission.Create, admission.Update)}
}

type plugin struct{ *admission.Handler }

var (
	_ admission.MutationInterface   = plugin{}
	_ admission.ValidationInterface = plugin{}
)

// claimedWrite returns no object unless a provider writes one under a claim. A Scale has no labels to change.
func claimedWrite(ctx context.Context, a admission.Attributes) (*call, metav1.Object) {
	c := callFrom(ctx)
	if c == nil || c.accepted == nil || a.GetSubresource() == "scale" {
		return nil, nil
	}
	obj, _ := a.GetObject().(metav1.Object)
	return c, obj
}

// Admit gives a new object those of the selector's matchLabels that it lacks,
// since a provider does not know what each consumer has chosen.
func (plugin) Admit(ctx context.Context, a admission.Attributes, _ admission.ObjectInterfaces) error {
	if c, obj := claimedWrite(ctx, a); obj != nil && a.GetOperation() == admission.Create && len(c.accepted.Labels) > 0 {
		labels := maps.Clone(c.accepted.Labels)
		maps.Copy(labels, obj.GetLabels())
		obj.SetLabels(labels)
	}
	return nil
}

func changesOwners(obj metav1.Object, a admission.Attributes) bool {
	old, isUpdate := a.GetOldObject().(metav1.Object)
	return isUpdate && len(obj.GetOwnerReferences()) > 0 && !equality.Semantic.DeepEqual(obj.GetOwnerReferences(), old.GetOwnerReferences())
}

func (c *call) mayDelete(obj metav1.Object) bool {
	return slices.Contains(apis.VerbsOf(*c.claim), "delete") && covers(c.Index.Accepts(c.cluster, c.identity(), *c.claim, "delete"), obj)
}

func (plugin) Validate(ctx context.Context, a admission.Attributes, _ admission.ObjectInterfaces) error {
	switch c, obj := claimedWrite(ctx, a); {
	case obj == nil:
		return nil
	case covers(c.accepted, obj) && changesOwners(obj, a) && !c.mayDelete(obj):
		return admission.NewForbidden(a, errors.New("changing metadata.ownerReferences can have the object garbage collected, and so takes an accepted claim to delete it"))
	case covers(c.accepted, obj):
		return nil
	case isToken(obj):
		return admission.NewForbidden(a, errors.New("no claim covers a ServiceAccount's token"))
	default:
		return admission.NewForbidden(a, fmt.Errorf("the workspace has accepted the claim only for objects whose labels match %q", c.accepted.Selector))
	}
}
