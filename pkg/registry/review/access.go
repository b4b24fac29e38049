package review

import (
	"cmp"
	"context"
	"errors"

	authorizationv1 "k8s.io/api/authorization/v1"
	"k8s.io/apiserver/pkg/authentication/user"
	"k8s.io/apiserver/pkg/authorization/authorizer"
)

type accessReviews struct{ authorizer authorizer.Authorizer }

func (a accessReviews) subject(ctx context.Context, _ user.Info, review *authorizationv1.SubjectAccessReview) error {
	review.Status = a.decide(ctx, subjectOf(review.Spec), review.Spec.ResourceAttributes, review.Spec.NonResourceAttributes)
	return nil
}

func (a accessReviews) local(ctx context.Context, _ user.Info, review *authorizationv1.LocalSubjectAccessReview) error {
	review.Status = a.decide(ctx, subjectOf(review.Spec), review.Spec.ResourceAttributes, nil)
	return nil
}

func (a accessReviews) self(ctx context.Context, asker user.Info, review *authorizationv1.SelfSubjectAccessReview) error {
	review.Status = a.decide(ctx, asker, review.Spec.ResourceAttributes, review.Spec.NonResourceAttributes)
	return nil
}

func subjectOf(spec authorizationv1.SubjectAccessReviewSpec) user.Info {
	subject := &user.DefaultInfo{Name: spec.User, UID: spec.UID, Groups: spec.Groups, Extra: map[string][]string{}}
	for key, values := range spec.Extra {
		subject.Extra[key] = values
	}
	return subject
}

// decide asks about the resource or, if that is nil, about the URL.
func (a accessReviews) decide(ctx context.Context, subject user.Info,
	resource *authorizationv1.ResourceAttributes, url *authorizationv1.NonResourceAttributes) authorizationv1.SubjectAccessReviewStatus {
	var request authorizer.AttributesRecord
	if resource != nil {
		request = resourceRequest(resource)
	} else {
		request.Verb, request.Path = url.Verb, url.Path
	}
	request.User = subject

	decision, reason, err := a.authorizer.Authorize(ctx, request)
	status := authorizationv1.SubjectAccessReviewStatus{
		Allowed: decision == authorizer.DecisionAllow, Denied: decision == authorizer.DecisionDeny, Reason: reason,
	}
	if err := errors.Join(err, request.FieldSelectorParsingErr, request.LabelSelectorParsingErr); err != nil {
		status.EvaluationError = err.Error()
	}
	return status
}

func resourceRequest(resource *authorizationv1.ResourceAttributes) authorizer.AttributesRecord {
	request := authorizer.AttributesRecord{
		ResourceRequest: true,
		Verb:            resource.Verb,
		APIGroup:        resource.Group,
		APIVersion:      cmp.Or(resource.Version, "*"),
		Resource:        resource.Resource,
		Subresource:     resource.Subresource,
		Namespace:       resource.Namespace,
		Name:            resource.Name,
	}
	request.FieldSelectorRequirements, request.FieldSelectorParsingErr = fieldRequirements(resource.FieldSelector)
	request.LabelSelectorRequirements, request.LabelSelectorParsingErr = labelRequirements(resource.LabelSelector)
	return request
}
