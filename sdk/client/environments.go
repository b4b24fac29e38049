package client

import (
	"context"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/gentype"

	environmentsv1alpha1 "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
)

// Environments returns the client for the Environments in a namespace. For "", List and Watch span all namespaces.
func (c Cluster) Environments(namespace string) ResourceWithStatus[*environmentsv1alpha1.Environment, *environmentsv1alpha1.EnvironmentList] {
	return environmentsResource[environmentsv1alpha1.Environment, environmentsv1alpha1.EnvironmentList](c, "environments", namespace)
}

// EnvironmentTemplates returns the client for the templates in a namespace. For "", List and Watch span all namespaces.
func (c Cluster) EnvironmentTemplates(namespace string) Resource[*environmentsv1alpha1.EnvironmentTemplate, *environmentsv1alpha1.EnvironmentTemplateList] {
	return environmentsResource[environmentsv1alpha1.EnvironmentTemplate, environmentsv1alpha1.EnvironmentTemplateList](c, "environmenttemplates", namespace)
}

// ApplicableTemplates returns the templates that apply to Environments in a namespace, nearest first.
func (c Cluster) ApplicableTemplates(ctx context.Context, namespace string) ([]environmentsv1alpha1.ApplicableTemplate, error) {
	review := &environmentsv1alpha1.EnvironmentTemplateReview{}
	err := c.restClient(environmentsv1alpha1.SchemeGroupVersion).Post().
		Namespace(namespace).Resource("environmenttemplatereviews").Body(review).Do(ctx).Into(review)
	return review.Templates, err
}

// EnvironmentContext returns an Environment's workspace path, organization and template.
// Only the provisioner's view serves it.
func (c Cluster) EnvironmentContext(ctx context.Context, namespace, name string) (*environmentsv1alpha1.EnvironmentContext, error) {
	result := &environmentsv1alpha1.EnvironmentContext{}
	err := c.restClient(environmentsv1alpha1.SchemeGroupVersion).Get().
		Namespace(namespace).Resource("environments").Name(name).SubResource("context").
		VersionedParams(&metav1.GetOptions{}, parameters).Do(ctx).Into(result)
	return result, err
}

func environmentsResource[T, L any, PT objectPointer[T], PL listPointer[L]](c Cluster, plural, namespace string) ResourceWithStatus[PT, PL] {
	return gentype.NewClientWithList(plural, c.restClient(environmentsv1alpha1.SchemeGroupVersion), parameters, namespace,
		func() PT { return new(T) }, func() PL { return new(L) })
}
