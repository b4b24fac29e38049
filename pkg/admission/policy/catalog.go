package policy

import (
	"context"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/util/managedfields"
	"k8s.io/kube-openapi/pkg/validation/spec"

	"arbor.dev/arbor/staging/multicluster"
)

// Kind is what policies need of one version of a kind, as one workspace serves it.
type Kind struct {
	Resource   string
	Namespaced bool
	// Get and List read the workspace's objects, without authorization. Get fails
	// with NotFound. Both are nil for a kind that is not stored.
	Get  func(ctx context.Context, namespace, name string) (runtime.Object, error)
	List func(ctx context.Context, namespace string) ([]runtime.Object, error)

	TypeConverter func() (managedfields.TypeConverter, error)
	// Schema has no references in it.
	Schema func() (*spec.Schema, error)
}

// A Catalog knows some of a workspace's kinds.
type Catalog interface {
	// Kind returns nil for a kind that it does not know.
	Kind(ctx context.Context, cluster logicalcluster.Name, kind schema.GroupVersionKind) (*Kind, error)
}

// Catalogs asks each in turn.
type Catalogs []Catalog

// Kind implements Catalog.
func (c Catalogs) Kind(ctx context.Context, cluster logicalcluster.Name, gvk schema.GroupVersionKind) (*Kind, error) {
	for _, catalog := range c {
		if kind, err := catalog.Kind(ctx, cluster, gvk); kind != nil || err != nil {
			return kind, err
		}
	}
	return nil, nil
}

// ResourceOf names the resource that params of a kind would be read from, in the
// cluster of the context, and reports whether there is one.
func (c Catalogs) ResourceOf(ctx context.Context, gvk schema.GroupVersionKind) (string, bool) {
	cluster, ok := multicluster.ClusterFrom(ctx)
	if !ok {
		return "", false
	}
	kind, err := c.Kind(ctx, cluster, gvk)
	if err != nil || kind == nil || kind.Get == nil {
		return "", false
	}
	return kind.Resource, true
}
