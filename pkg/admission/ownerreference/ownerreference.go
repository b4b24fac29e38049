// Package ownerreference keeps the right to update an object from becoming the
// right to delete it, which an owner that does not exist would make it.
package ownerreference

import (
	"context"
	"errors"
	"slices"

	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apiserver/pkg/admission"
	"k8s.io/apiserver/pkg/authorization/authorizer"
)

var errNeedsDelete = errors.New("changing metadata.ownerReferences can have the object garbage collected, and so takes the verb delete on it")

type plugin struct {
	*admission.Handler
	authorizer authorizer.Authorizer
	guarded    []schema.GroupResource
}

// New guards the objects of these resources.
func New(a authorizer.Authorizer, guarded ...schema.GroupResource) admission.ValidationInterface {
	return plugin{Handler: admission.NewHandler(admission.Update), authorizer: a, guarded: guarded}
}

func (p plugin) Validate(ctx context.Context, a admission.Attributes, _ admission.ObjectInterfaces) error {
	resource := a.GetResource()
	if !slices.Contains(p.guarded, resource.GroupResource()) {
		return nil
	}
	obj, err := meta.Accessor(a.GetObject())
	if err != nil {
		return err
	}
	old, err := meta.Accessor(a.GetOldObject())
	if err != nil {
		return err
	}
	if owners := obj.GetOwnerReferences(); len(owners) == 0 || equality.Semantic.DeepEqual(owners, old.GetOwnerReferences()) {
		return nil
	}
	decision, _, err := p.authorizer.Authorize(ctx, authorizer.AttributesRecord{
		User: a.GetUserInfo(), Verb: "delete", ResourceRequest: true,
		APIGroup: resource.Group, APIVersion: resource.Version, Resource: resource.Resource, Namespace: a.GetNamespace(), Name: a.GetName(),
	})
	if decision == authorizer.DecisionAllow {
		return nil
	}
	if err != nil {
		return err
	}
	return admission.NewForbidden(a, errNeedsDelete)
}
