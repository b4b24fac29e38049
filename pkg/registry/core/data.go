package core

import (
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"k8s.io/utils/ptr"
)

// What ConfigMaps and Secrets have in common: keys that can be file names, and
// a switch that freezes them.

var dataPath = field.NewPath("data")

// validateData checks the keys, and adds up the size of the values.
func validateData[V string | []byte](data map[string]V, path *field.Path) (size int, errs field.ErrorList) {
	for key, value := range data {
		size += len(value)
		for _, problem := range validation.IsConfigMapKey(key) {
			errs = append(errs, field.Invalid(path.Key(key), key, problem))
		}
	}
	return size, errs
}

func frozen(immutable *bool) bool { return ptr.Deref(immutable, false) }

func frozenError(name string) *field.Error {
	return field.Forbidden(field.NewPath(name), "field is immutable while the object has immutable: true; delete it and create it anew")
}
