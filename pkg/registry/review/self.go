package review

import (
	"context"

	authenticationv1 "k8s.io/api/authentication/v1"
	authorizationv1 "k8s.io/api/authorization/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apiserver/pkg/authentication/user"
	"k8s.io/apiserver/pkg/authorization/authorizer"
)

func whoAmI(_ context.Context, asker user.Info, review *authenticationv1.SelfSubjectReview) error {
	info := authenticationv1.UserInfo{
		Username: asker.GetName(), UID: asker.GetUID(), Groups: asker.GetGroups(), Extra: map[string]authenticationv1.ExtraValue{},
	}
	for key, values := range asker.GetExtra() {
		info.Extra[key] = values
	}
	review.ObjectMeta, review.Status.UserInfo = metav1.ObjectMeta{CreationTimestamp: metav1.Now()}, info
	return nil
}

type rulesReviews struct{ resolver authorizer.RuleResolver }

func (r rulesReviews) self(ctx context.Context, asker user.Info, review *authorizationv1.SelfSubjectRulesReview) error {
	if review.Spec.Namespace == "" {
		return apierrors.NewBadRequest("spec.namespace: name the namespace whose rules to list")
	}
	resources, urls, incomplete, err := r.resolver.RulesFor(ctx, asker, review.Spec.Namespace)
	status := authorizationv1.SubjectRulesReviewStatus{
		ResourceRules:    make([]authorizationv1.ResourceRule, len(resources)),
		NonResourceRules: make([]authorizationv1.NonResourceRule, len(urls)),
		Incomplete:       incomplete,
	}
	for i, rule := range resources {
		status.ResourceRules[i] = authorizationv1.ResourceRule{
			Verbs: rule.GetVerbs(), APIGroups: rule.GetAPIGroups(), Resources: rule.GetResources(), ResourceNames: rule.GetResourceNames(),
		}
	}
	for i, rule := range urls {
		status.NonResourceRules[i] = authorizationv1.NonResourceRule{Verbs: rule.GetVerbs(), NonResourceURLs: rule.GetNonResourceURLs()}
	}
	if err != nil {
		status.Incomplete, status.EvaluationError = true, err.Error()
	}
	*review = authorizationv1.SelfSubjectRulesReview{Status: status}
	return nil
}
