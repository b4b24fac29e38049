// Package review serves the kinds that ask a question and are never stored:
// who am I, and what may I, or someone else, do in this workspace?
package review

import (
	"context"
	"reflect"
	"strings"

	authenticationv1 "k8s.io/api/authentication/v1"
	authorizationv1 "k8s.io/api/authorization/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"k8s.io/apiserver/pkg/authentication/user"
	"k8s.io/apiserver/pkg/authorization/authorizer"
	"k8s.io/apiserver/pkg/endpoints/request"
	"k8s.io/apiserver/pkg/registry/rest"

	"arbor.dev/arbor/pkg/registry"
)

// Install adds the reviews to a registry. The authorizer and the resolver get
// the request's context, and so its workspace.
func Install(r *registry.Registry, a authorizer.Authorizer, rules authorizer.RuleResolver) error {
	access := accessReviews{a}
	serve(r, authorizationv1.SchemeGroupVersion, &question[*authorizationv1.SubjectAccessReview]{
		validate: validateSubjectReview, answer: access.subject,
	})
	serve(r, authorizationv1.SchemeGroupVersion, &question[*authorizationv1.LocalSubjectAccessReview]{
		namespaced: true, validate: validateLocalReview, answer: access.local,
	})
	serve(r, authorizationv1.SchemeGroupVersion, &question[*authorizationv1.SelfSubjectAccessReview]{
		validate: validateSelfReview, answer: access.self,
	})
	serve(r, authorizationv1.SchemeGroupVersion, &question[*authorizationv1.SelfSubjectRulesReview]{answer: rulesReviews{rules}.self})
	serve(r, authenticationv1.SchemeGroupVersion, &question[*authenticationv1.SelfSubjectReview]{answer: whoAmI})
	return nil
}

// question is the storage of one kind of review.
type question[T registry.Object] struct {
	namespaced bool
	validate   func(T) field.ErrorList
	// answer fills in the review.
	answer func(ctx context.Context, asker user.Info, review T) error

	kind schema.GroupKind
}

func serve[T registry.Object](r *registry.Registry, version schema.GroupVersion, q *question[T]) {
	q.kind = schema.GroupKind{Group: version.Group, Kind: reflect.TypeFor[T]().Elem().Name()}
	r.AddTypes(version, q.New())
	r.Serve(version, q.GetSingularName()+"s", q)
}

func (q *question[T]) New() runtime.Object {
	return reflect.New(reflect.TypeFor[T]().Elem()).Interface().(T)
}
func (q *question[T]) Destroy()                {}
func (q *question[T]) NamespaceScoped() bool   { return q.namespaced }
func (q *question[T]) GetSingularName() string { return strings.ToLower(q.kind.Kind) }

func (q *question[T]) Create(ctx context.Context, obj runtime.Object, admit rest.ValidateObjectFunc, _ *metav1.CreateOptions) (runtime.Object, error) {
	review := obj.(T)
	asker, ok := request.UserFrom(ctx)
	if !ok {
		return nil, apierrors.NewUnauthorized("a review needs an authenticated caller")
	}
	if q.validate != nil {
		if errs := q.validate(review); len(errs) > 0 {
			return nil, apierrors.NewInvalid(q.kind, "", errs)
		}
	}
	if admit != nil {
		if err := admit(ctx, review.DeepCopyObject()); err != nil {
			return nil, err
		}
	}
	if err := q.answer(ctx, asker, review); err != nil {
		return nil, err
	}
	return review, nil
}
