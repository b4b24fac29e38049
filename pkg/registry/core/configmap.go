package core

import (
	"bytes"
	"context"
	"maps"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation/field"

	"arbor.dev/arbor/pkg/registry"
)

var binaryDataPath = field.NewPath("binaryData")

func configMaps() registry.Kind[*corev1.ConfigMap] {
	return registry.Kind[*corev1.ConfigMap]{
		Resource:            corev1.SchemeGroupVersion.WithResource("configmaps"),
		New:                 func() *corev1.ConfigMap { return &corev1.ConfigMap{} },
		NewList:             func() runtime.Object { return &corev1.ConfigMapList{} },
		Namespaced:          true,
		ShortNames:          []string{"cm"},
		Validate:            validateConfigMap,
		ValidateUpdate:      validateConfigMapUpdate,
		QualifiedFinalizers: true,
		Columns: []registry.Column[*corev1.ConfigMap]{
			registry.NameColumn[*corev1.ConfigMap](),
			{Name: "Data", Description: "The number of keys.", Cell: func(c *corev1.ConfigMap) any { return int64(len(c.Data) + len(c.BinaryData)) }},
			registry.AgeColumn[*corev1.ConfigMap](),
		},
	}
}

func validateConfigMap(_ context.Context, c *corev1.ConfigMap) field.ErrorList {
	textSize, errs := validateData(c.Data, dataPath)
	binarySize, binaryErrs := validateData(c.BinaryData, binaryDataPath)
	errs = append(errs, binaryErrs...)
	for key := range c.BinaryData {
		if _, both := c.Data[key]; both {
			errs = append(errs, field.Invalid(dataPath.Key(key), key, "a key may be in data or in binaryData, but not in both"))
		}
	}
	if textSize+binarySize > corev1.MaxSecretSize {
		// The limit is on two fields together, so the error names neither.
		errs = append(errs, field.TooLong(field.NewPath(""), nil, corev1.MaxSecretSize))
	}
	return errs
}

func validateConfigMapUpdate(_ context.Context, c, old *corev1.ConfigMap) (errs field.ErrorList) {
	if !frozen(old.Immutable) {
		return nil
	}
	if !frozen(c.Immutable) {
		errs = append(errs, frozenError("immutable"))
	}
	if !maps.Equal(c.Data, old.Data) {
		errs = append(errs, frozenError("data"))
	}
	if !maps.EqualFunc(c.BinaryData, old.BinaryData, bytes.Equal) {
		errs = append(errs, frozenError("binaryData"))
	}
	return errs
}
