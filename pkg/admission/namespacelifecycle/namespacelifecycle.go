// Package namespacelifecycle protects the standard namespaces from deletion,
// and refuses a create in a namespace that is missing or being deleted. Storage
// would refuse that too, but later, and not on a dry run.
package namespacelifecycle

import (
	"context"
	"errors"

	authorizationv1 "k8s.io/api/authorization/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/sets"
	"k8s.io/apiserver/pkg/admission"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/namespace"
	"arbor.dev/arbor/staging/multicluster"
)

var (
	namespaces   = corev1.Resource("namespaces")
	localReviews = authorizationv1.Resource("localsubjectaccessreviews")
	permanent    = sets.New(metav1.NamespaceDefault, metav1.NamespaceSystem, metav1.NamespacePublic)
)

type plugin struct {
	*admission.Handler
	cache *namespace.Cache
}

// New makes the plugin. It changes nothing, but runs in the mutating phase so
// that it can come before any webhook.
func New(cache *namespace.Cache) admission.Interface {
	return &plugin{Handler: admission.NewHandler(admission.Create, admission.Delete), cache: cache}
}

// Admit implements admission.MutationInterface.
func (p *plugin) Admit(ctx context.Context, a admission.Attributes, _ admission.ObjectInterfaces) error {
	resource := a.GetResource().GroupResource()
	if a.GetOperation() == admission.Delete {
		if resource == namespaces && permanent.Has(a.GetName()) {
			return admission.NewForbidden(a, errors.New("this namespace goes only with its workspace"))
		}
		return nil
	}
	// A review stores nothing, and its answer must not tell which namespaces exist.
	if resource == namespaces || resource == localReviews {
		return nil
	}
	cluster, ok := multicluster.ClusterFrom(ctx)
	if !ok {
		return admission.NewForbidden(a, multicluster.ErrNoCluster)
	}
	_, err := p.cache.Fence(ctx, keyspace.Key{
		Location: keyspace.Location{GroupResource: resource},
		Ref:      keyspace.Ref{Cluster: cluster, Namespace: a.GetNamespace(), Name: a.GetName()},
	})
	return err
}
