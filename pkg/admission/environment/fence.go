package environment

import (
	"context"
	"fmt"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apiserver/pkg/registry/rest"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/store"
	api "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
)

// choice carries the template that an Environment is about to take up from admission to the fence.
type choice struct{ template *api.TemplateReference }

type choiceKey struct{}

// choose sets the reference that the request's write depends on, or nil for none.
func choose(ctx context.Context, template *api.TemplateReference) {
	if c, ok := ctx.Value(choiceKey{}).(*choice); ok {
		c.template = template
	}
}

// Fence lets an Environment take up a template only while that is not being
// deleted, so that no user appears after the search for the template's users.
// It acts on the requests that go through FencedREST.
func (a *Admission) Fence(ctx context.Context, key keyspace.Key) (*store.Anchor, error) {
	c, _ := ctx.Value(choiceKey{}).(*choice)
	if c == nil || c.template == nil {
		return nil, nil
	}
	anchor, err := a.Catalog.Anchor(ctx, *c.template)
	if anchor == nil && err == nil {
		err = apierrors.NewConflict(key.GroupResource, key.Name, fmt.Errorf("template %s/%s in %s has just been deleted; try again",
			c.template.Namespace, c.template.Name, c.template.Path))
	}
	return anchor, err
}

// FencedREST serves Environments under Admission.Fence.
type FencedREST struct{ *registry.REST }

// Create implements rest.Creater.
func (r FencedREST) Create(ctx context.Context, obj runtime.Object, validate rest.ValidateObjectFunc, options *metav1.CreateOptions) (runtime.Object, error) {
	return r.REST.Create(context.WithValue(ctx, choiceKey{}, &choice{}), obj, validate, options)
}

// Update implements rest.Updater, through which server-side apply creates.
func (r FencedREST) Update(ctx context.Context, name string, update rest.UpdatedObjectInfo, validateCreate rest.ValidateObjectFunc,
	validateUpdate rest.ValidateObjectUpdateFunc, create bool, options *metav1.UpdateOptions) (runtime.Object, bool, error) {
	return r.REST.Update(context.WithValue(ctx, choiceKey{}, &choice{}), name, update, validateCreate, validateUpdate, create, options)
}
