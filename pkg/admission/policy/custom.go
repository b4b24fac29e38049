package policy

import (
	"context"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apiextensions-apiserver/pkg/apihelpers"
	"k8s.io/apiextensions-apiserver/pkg/apis/apiextensions"
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	structuralschema "k8s.io/apiextensions-apiserver/pkg/apiserver/schema"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/util/managedfields"
	"k8s.io/apiserver/pkg/cel/openapi/resolver"
	"k8s.io/kube-openapi/pkg/validation/spec"

	"arbor.dev/arbor/pkg/dynamic"
)

// custom is the catalog of the kinds that tenants define.
type custom struct {
	server  *dynamic.Server
	builtIn Catalog
}

// Custom is the catalog of a dynamic server's kinds. The schema of their metadata is taken from builtIn.
func Custom(server *dynamic.Server, builtIn Catalog) Catalog {
	return custom{server: server, builtIn: builtIn}
}

func (c custom) Kind(ctx context.Context, cluster logicalcluster.Name, gvk schema.GroupVersionKind) (*Kind, error) {
	kind, err := c.server.Kind(ctx, cluster, gvk)
	if meta.IsNoMatchError(err) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	return &Kind{
		Resource:   kind.Resource,
		Namespaced: kind.Namespaced,
		Get: func(ctx context.Context, namespace, name string) (runtime.Object, error) {
			obj, err := kind.Get(ctx, namespace, name)
			if err != nil {
				return nil, err
			}
			return obj, nil
		},
		List: func(ctx context.Context, namespace string) ([]runtime.Object, error) {
			items, err := kind.List(ctx, namespace, nil)
			objects := make([]runtime.Object, len(items))
			for i := range items {
				objects[i] = &items[i]
			}
			return objects, err
		},
		TypeConverter: func() (managedfields.TypeConverter, error) { return kind.TypeConverter, nil },
		Schema:        func() (*spec.Schema, error) { return c.schema(ctx, cluster, kind.Definition, gvk.Version) },
	}, nil
}

func (c custom) schema(ctx context.Context, cluster logicalcluster.Name, definition *dynamic.Definition, version string) (*spec.Schema, error) {
	crd, err := definition.CRD(ctx)
	if err != nil {
		return nil, err
	}
	validation, err := apihelpers.GetSchemaForVersion(crd, version)
	if err != nil {
		return nil, err
	}
	if validation == nil || validation.OpenAPIV3Schema == nil {
		return nil, resolver.ErrSchemaNotFound
	}
	var props apiextensions.JSONSchemaProps
	if err := apiextensionsv1.Convert_v1_JSONSchemaProps_To_apiextensions_JSONSchemaProps(validation.OpenAPIV3Schema, &props, nil); err != nil {
		return nil, err
	}
	structural, err := structuralschema.NewStructural(&props)
	if err != nil {
		return nil, err
	}

	// A definition says next to nothing of the fields that all kinds have.
	sibling, err := c.builtIn.Kind(ctx, cluster, schema.GroupVersionKind{Version: "v1", Kind: "ConfigMap"})
	if err != nil {
		return nil, err
	}
	complete, err := sibling.Schema()
	if err != nil {
		return nil, err
	}
	result := structural.ToKubeOpenAPI()
	for _, name := range []string{"apiVersion", "kind", "metadata"} {
		result.SetProperty(name, complete.Properties[name])
	}
	return result, nil
}
