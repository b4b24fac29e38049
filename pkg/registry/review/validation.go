package review

import (
	authorizationv1 "k8s.io/api/authorization/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	metav1validation "k8s.io/apimachinery/pkg/apis/meta/v1/validation"
	"k8s.io/apimachinery/pkg/util/validation/field"
)

var (
	specPath     = field.NewPath("spec")
	resourcePath = specPath.Child("resourceAttributes")
)

func validateSubjectReview(review *authorizationv1.SubjectAccessReview) field.ErrorList {
	return append(validateMetadata(review.ObjectMeta), validateSpec(review.Spec)...)
}

func validateSelfReview(review *authorizationv1.SelfSubjectAccessReview) field.ErrorList {
	return append(validateMetadata(review.ObjectMeta), validateRequest(review.Spec.ResourceAttributes, review.Spec.NonResourceAttributes)...)
}

// validateLocalReview keeps the question inside the namespace that the asker was authorized for.
func validateLocalReview(review *authorizationv1.LocalSubjectAccessReview) field.ErrorList {
	metadata := review.ObjectMeta
	metadata.Namespace = ""
	errs := append(validateMetadata(metadata), validateSpec(review.Spec)...)
	if resource := review.Spec.ResourceAttributes; resource != nil && resource.Namespace != review.Namespace {
		errs = append(errs, field.Invalid(resourcePath.Child("namespace"), resource.Namespace, "must be the namespace of the review"))
	}
	if url := review.Spec.NonResourceAttributes; url != nil {
		errs = append(errs, field.Invalid(specPath.Child("nonResourceAttributes"), url, "URLs are in no namespace; ask with a SubjectAccessReview"))
	}
	return errs
}

func validateMetadata(metadata metav1.ObjectMeta) field.ErrorList {
	// The server has added these by now.
	metadata.ManagedFields = nil
	if equality.Semantic.DeepEqual(metadata, metav1.ObjectMeta{}) {
		return nil
	}
	return field.ErrorList{field.Invalid(field.NewPath("metadata"), field.OmitValueType{}, "a review is not stored, and takes no name, labels or the like")}
}

func validateSpec(spec authorizationv1.SubjectAccessReviewSpec) field.ErrorList {
	errs := validateRequest(spec.ResourceAttributes, spec.NonResourceAttributes)
	if spec.User == "" && len(spec.Groups) == 0 {
		errs = append(errs, field.Invalid(specPath.Child("user"), spec.User, "name a user, a group or both"))
	}
	return errs
}

func validateRequest(resource *authorizationv1.ResourceAttributes, url *authorizationv1.NonResourceAttributes) (errs field.ErrorList) {
	if (resource == nil) == (url == nil) {
		errs = append(errs, field.Invalid(specPath, field.OmitValueType{}, "set either resourceAttributes or nonResourceAttributes"))
	}
	if resource == nil {
		return errs
	}
	// A newer client may know operators that this server does not; the answer then says so.
	if selector := resource.FieldSelector; selector != nil {
		errs = append(errs, validateSelector(selector.RawSelector, selector.Requirements, resourcePath.Child("fieldSelector"),
			metav1validation.ValidateFieldSelectorRequirement, metav1validation.FieldSelectorValidationOptions{AllowUnknownOperatorInRequirement: true})...)
	}
	if selector := resource.LabelSelector; selector != nil {
		errs = append(errs, validateSelector(selector.RawSelector, selector.Requirements, resourcePath.Child("labelSelector"),
			metav1validation.ValidateLabelSelectorRequirement, metav1validation.LabelSelectorValidationOptions{AllowUnknownOperatorInRequirement: true})...)
	}
	return errs
}

func validateSelector[R, O any](raw string, requirements []R, path *field.Path, validate func(R, O, *field.Path) field.ErrorList, options O) (errs field.ErrorList) {
	const rule = "set either rawSelector or requirements"
	switch {
	case raw != "" && len(requirements) > 0:
		errs = append(errs, field.Invalid(path.Child("rawSelector"), raw, rule))
	case raw == "" && len(requirements) == 0:
		errs = append(errs, field.Required(path.Child("requirements"), rule))
	}
	for i, requirement := range requirements {
		errs = append(errs, validate(requirement, options, path.Child("requirements").Index(i))...)
	}
	return errs
}
