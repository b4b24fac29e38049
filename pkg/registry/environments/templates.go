package environments

import (
	"context"
	"slices"

	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation/field"

	"arbor.dev/arbor/pkg/environment"
	"arbor.dev/arbor/pkg/registry"
	api "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
)

type template = api.EnvironmentTemplate

func templates(sharedNamespace string) registry.Kind[*template] {
	specChanged := func(t, old *template) bool { return !equality.Semantic.DeepEqual(t.Spec, old.Spec) }
	return registry.Kind[*template]{
		Resource:      api.SchemeGroupVersion.WithResource("environmenttemplates"),
		New:           func() *template { return &template{} },
		NewList:       func() runtime.Object { return &api.EnvironmentTemplateList{} },
		Namespaced:    true,
		SpecChanged:   specChanged,
		PrepareCreate: func(_ context.Context, t *template) { hold(t) },
		PrepareUpdate: func(_ context.Context, t, old *template) {
			if old.DeletionTimestamp == nil {
				hold(t)
			}
		},
		ValidateCreate: func(_ context.Context, t *template) field.ErrorList {
			return environment.ValidateTemplate(t, sharedNamespace)
		},
		ValidateUpdate: func(_ context.Context, t, old *template) field.ErrorList {
			if !specChanged(t, old) {
				return nil
			}
			return environment.ValidateTemplate(t, sharedNamespace)
		},
		Columns: []registry.Column[*template]{
			registry.NameColumn[*template](),
			{Name: "Default", Type: "boolean", Description: "Whether it is offered to Environments that name no template.", Cell: func(t *template) any {
				return t.Labels[api.DefaultTemplateLabel] == "true"
			}},
			{Name: "Enforced", Type: "boolean", Description: "Whether its bounds hold for all Environments here and below.", Cell: func(t *template) any { return t.Spec.Enforced }},
			{Name: "Image", Description: "The default image.", Cell: func(t *template) any { return t.Spec.DefaultImage }},
			registry.AgeColumn[*template](),
		},
	}
}

// hold gives every template its finalizer from the start, so that using one costs no write.
func hold(t *template) {
	if !slices.Contains(t.Finalizers, api.TemplateFinalizer) {
		t.Finalizers = append(t.Finalizers, api.TemplateFinalizer)
	}
}
