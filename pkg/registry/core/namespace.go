package core

import (
	"context"
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"
	apivalidation "k8s.io/apimachinery/pkg/api/validation"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation/field"

	"arbor.dev/arbor/pkg/registry"
)

var specFinalizersPath = field.NewPath("spec", "finalizers")

func addNamespaces(r *registry.Registry) (*registry.Store[*corev1.Namespace], error) {
	s, err := registry.Add(r, namespaces())
	if err != nil {
		return nil, err
	}
	served := namespaceREST{namespaceVerbs: s.REST, store: s.REST.Store}
	s.HoldWhile(func(ns *corev1.Namespace) bool { return len(ns.Spec.Finalizers) > 0 }, served)
	r.Serve(corev1.SchemeGroupVersion, "namespaces", served)
	r.Serve(corev1.SchemeGroupVersion, "namespaces/finalize", newFinalizeREST(s.REST.Store))
	return s, r.Scheme.AddFieldLabelConversionFunc(corev1.SchemeGroupVersion.WithKind("Namespace"), checkNamespaceSelector)
}

// checkNamespaceSelector refuses metadata.namespace, which every other kind takes.
func checkNamespaceSelector(label, value string) (string, string, error) {
	if label != "metadata.name" && label != "status.phase" {
		return "", "", fmt.Errorf("field label not supported: %s; namespaces can be selected by metadata.name, status.phase", label)
	}
	return label, value, nil
}

func namespaces() registry.Kind[*corev1.Namespace] {
	return registry.Kind[*corev1.Namespace]{
		Resource:      corev1.SchemeGroupVersion.WithResource("namespaces"),
		New:           func() *corev1.Namespace { return &corev1.Namespace{} },
		NewList:       func() runtime.Object { return &corev1.NamespaceList{} },
		ShortNames:    []string{"ns"},
		Default:       defaultNamespace,
		PrepareCreate: prepareNamespace,
		// Only the finalize subresource changes the spec.
		PrepareUpdate: func(_ context.Context, ns, old *corev1.Namespace) { ns.Spec = old.Spec },
		ValidateName:  apivalidation.ValidateNamespaceName,
		Validate: func(_ context.Context, ns *corev1.Namespace) (errs field.ErrorList) {
			for _, name := range ns.Spec.Finalizers {
				errs = append(errs, validateSpecFinalizer(name, specFinalizersPath)...)
			}
			return errs
		},
		QualifiedFinalizers: true,
		ReturnDeleted:       true,
		Sustaining:          true,
		Fields:              func(ns *corev1.Namespace) fields.Set { return fields.Set{"status.phase": string(ns.Status.Phase)} },
		Columns: []registry.Column[*corev1.Namespace]{
			registry.NameColumn[*corev1.Namespace](),
			{Name: "Status", Description: "Active or Terminating.", Cell: func(ns *corev1.Namespace) any { return string(ns.Status.Phase) }},
			registry.AgeColumn[*corev1.Namespace](),
		},
		Status: &registry.Status[*corev1.Namespace]{
			Copy:           func(to, from *corev1.Namespace) { to.Status = from.Status },
			WritesMetadata: true,
			Validate:       validatePhase,
		},
	}
}

func defaultNamespace(ns *corev1.Namespace) {
	if ns.Name != "" {
		metav1.SetMetaDataLabel(&ns.ObjectMeta, corev1.LabelMetadataName, ns.Name)
	}
	if ns.Status.Phase == "" {
		ns.Status.Phase = corev1.NamespaceActive
	}
}

func prepareNamespace(_ context.Context, ns *corev1.Namespace) {
	// A generated name was not known when the request was defaulted.
	defaultNamespace(ns)
	if !slices.Contains(ns.Spec.Finalizers, corev1.FinalizerKubernetes) {
		ns.Spec.Finalizers = append(ns.Spec.Finalizers, corev1.FinalizerKubernetes)
	}
}

func validateSpecFinalizer(name corev1.FinalizerName, path *field.Path) field.ErrorList {
	return append(apivalidation.ValidateFinalizerName(string(name), path), registry.ValidateFinalizerDomain(string(name), path)...)
}

func validatePhase(_ context.Context, ns, _ *corev1.Namespace) field.ErrorList {
	want, state := corev1.NamespaceActive, "until the namespace is deleted"
	if ns.DeletionTimestamp != nil {
		want, state = corev1.NamespaceTerminating, "once the namespace is deleted"
	}
	if ns.Status.Phase == want {
		return nil
	}
	// Kubernetes spells this path with a capital.
	return field.ErrorList{field.Invalid(field.NewPath("status", "Phase"), ns.Status.Phase, fmt.Sprintf("must be %s %s", want, state))}
}
