package registry

import (
	"strings"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation/field"
)

// ValidateFinalizerDomains applies ValidateFinalizerDomain to metadata.finalizers.
func ValidateFinalizerDomains(obj metav1.Object) (errs field.ErrorList) {
	for i, name := range obj.GetFinalizers() {
		errs = append(errs, ValidateFinalizerDomain(name, metadataPath.Child("finalizers").Index(i))...)
	}
	return errs
}

// ValidateFinalizerDomain reserves names without a domain for Kubernetes' own finalizers.
func ValidateFinalizerDomain(name string, path *field.Path) field.ErrorList {
	switch name {
	case string(corev1.FinalizerKubernetes), metav1.FinalizerOrphanDependents, metav1.FinalizerDeleteDependents:
		return nil
	}
	if strings.Contains(name, "/") {
		return nil
	}
	return field.ErrorList{field.Invalid(path, name, "a finalizer needs a domain, as in example.com/cleanup")}
}
