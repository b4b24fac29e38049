package dynamic

import (
	"context"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/api/meta"
	metainternalversion "k8s.io/apimachinery/pkg/apis/meta/internalversion"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/util/managedfields"
	"k8s.io/apiserver/pkg/endpoints/request"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/visibility"
	"arbor.dev/arbor/staging/multicluster"
)

// Kind is one served version of a custom kind in one workspace, for the server's
// own use. Its reads pass no authorization, and return what the API would. Ask
// for it anew for each request.
type Kind struct {
	*Definition
	// TypeConverter knows every version of the kind, and its Scale if it has one.
	TypeConverter managedfields.TypeConverter

	cluster logicalcluster.Name
	version *compiledVersion
}

// Kind finds a kind in a workspace. If none is served, the error is one for meta.IsNoMatchError.
func (s *Server) Kind(ctx context.Context, cluster logicalcluster.Name, kind schema.GroupVersionKind) (*Kind, error) {
	var found *Kind
	err := Resolver(s.Resolve).Use(multicluster.WithCluster(ctx, cluster), func(set Set) error {
		d := set.ByKind(kind)
		if d == nil {
			return &meta.NoKindMatchError{GroupKind: kind.GroupKind(), SearchedVersions: []string{kind.Version}}
		}
		version, err := s.version(ctx, d, kind.Version)
		if err == nil {
			found = &Kind{Definition: d, TypeConverter: version.types, cluster: cluster, version: version}
		}
		return err
	})
	return found, err
}

func (s *Server) version(ctx context.Context, d *Definition, name string) (*compiledVersion, error) {
	c, err := s.compile(ctx, d)
	if err != nil {
		return nil, err
	}
	return c.versions[name]()
}

// Get reads one object. The namespace is ignored if the kind has none.
func (k *Kind) Get(ctx context.Context, namespace, name string) (*unstructured.Unstructured, error) {
	obj, err := k.version.storage.CustomResource.Get(k.scope(ctx, namespace), name, &metav1.GetOptions{})
	if err != nil {
		return nil, err
	}
	return obj.(*unstructured.Unstructured), nil
}

// List reads the objects that match, in one namespace or, for "", in all. A nil
// selector matches everything.
func (k *Kind) List(ctx context.Context, namespace string, selector labels.Selector) ([]unstructured.Unstructured, error) {
	list, err := k.version.storage.CustomResource.List(k.scope(ctx, namespace), &metainternalversion.ListOptions{LabelSelector: selector})
	if err != nil {
		return nil, err
	}
	return list.(*unstructured.UnstructuredList).Items, nil
}

func (k *Kind) scope(ctx context.Context, namespace string) context.Context {
	if !k.Namespaced {
		namespace = ""
	}
	return ownRequest(ctx, k.GroupResource, keyspace.Ref{Cluster: k.cluster, Namespace: namespace})
}

// ownRequest replaces whatever ctx says of the request that it may belong to.
func ownRequest(ctx context.Context, resource schema.GroupResource, ref keyspace.Ref) context.Context {
	ctx = request.WithRequestInfo(visibility.With(ctx, nil), &request.RequestInfo{
		IsResourceRequest: true, APIGroup: resource.Group, Resource: resource.Resource, Namespace: ref.Namespace,
	})
	return request.WithNamespace(multicluster.WithCluster(ctx, ref.Cluster), ref.Namespace)
}
