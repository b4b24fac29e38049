package environments

import (
	"context"
	"fmt"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apiserver/pkg/authorization/authorizer"
	"k8s.io/apiserver/pkg/endpoints/request"
	"k8s.io/apiserver/pkg/registry/rest"
	"k8s.io/apiserver/pkg/warning"

	"arbor.dev/arbor/pkg/registry"
	api "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
	"arbor.dev/arbor/staging/multicluster"
)

// ReviewResource is the resource of EnvironmentTemplateReviews.
var ReviewResource = api.Resource("environmenttemplatereviews")

// Reviews answers EnvironmentTemplateReviews. RBAC lets anyone in the workspace
// ask; the answer takes the right to create Environments.
type Reviews struct {
	Catalog *Catalog
	// Authorizer answers for the cluster in the context.
	Authorizer authorizer.Authorizer
	// SyncCopies catches up with what other shards share.
	SyncCopies func(context.Context)
}

// Install serves the reviews.
func (s *Reviews) Install(r *registry.Registry) {
	r.AddTypes(api.SchemeGroupVersion, s.New())
	r.Serve(api.SchemeGroupVersion, ReviewResource.Resource, s)
}

// New implements rest.Storage.
func (*Reviews) New() runtime.Object { return &api.EnvironmentTemplateReview{} }

// Destroy implements rest.Storage.
func (*Reviews) Destroy() {}

// NamespaceScoped implements rest.Scoper.
func (*Reviews) NamespaceScoped() bool { return true }

// GetSingularName implements rest.SingularNameProvider.
func (*Reviews) GetSingularName() string { return "environmenttemplatereview" }

// Create implements rest.Creater. The question is in the URL alone.
func (s *Reviews) Create(ctx context.Context, _ runtime.Object, _ rest.ValidateObjectFunc, _ *metav1.CreateOptions) (runtime.Object, error) {
	namespace := request.NamespaceValue(ctx)
	if err := s.authorize(ctx, namespace); err != nil {
		return nil, err
	}
	s.SyncCopies(ctx)
	cluster, _ := multicluster.ClusterFrom(ctx)
	chain, err := s.Catalog.Chain(ctx, cluster, namespace)
	if err != nil {
		return nil, err
	}
	standard, ambiguity := chain.Default()
	if ambiguity != nil {
		warning.AddWarning(ctx, "", ambiguity.Detail)
	}
	review := &api.EnvironmentTemplateReview{ObjectMeta: metav1.ObjectMeta{Namespace: namespace}}
	for _, t := range chain {
		spec := t.Spec
		spec.Pod = api.PodSettings{}
		review.Templates = append(review.Templates, api.ApplicableTemplate{
			Ref: t.Ref(), Default: t == standard, Deleting: t.DeletionTimestamp != nil, Spec: *spec.DeepCopy(),
		})
	}
	return review, nil
}

func (s *Reviews) authorize(ctx context.Context, namespace string) error {
	asker, ok := request.UserFrom(ctx)
	if !ok {
		return apierrors.NewUnauthorized("a review needs an authenticated caller")
	}
	decision, _, err := s.Authorizer.Authorize(ctx, authorizer.AttributesRecord{
		User: asker, Verb: "create", ResourceRequest: true, Namespace: namespace,
		APIGroup: api.GroupName, APIVersion: api.SchemeGroupVersion.Version, Resource: "environments",
	})
	if decision == authorizer.DecisionAllow || err != nil {
		return err
	}
	return apierrors.NewForbidden(ReviewResource, "", fmt.Errorf("user %q cannot create environments in the namespace %q, which it takes to see the templates there", asker.GetName(), namespace))
}
