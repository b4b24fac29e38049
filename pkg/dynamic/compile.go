package dynamic

import (
	"fmt"
	"maps"
	"strings"
	"sync"

	"k8s.io/apiextensions-apiserver/pkg/apis/apiextensions"
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	structuralschema "k8s.io/apiextensions-apiserver/pkg/apiserver/schema"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/schema/defaulting"
	"k8s.io/apiextensions-apiserver/pkg/controller/openapi/builder"
	"k8s.io/apiextensions-apiserver/pkg/registry/customresource"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/util/managedfields"
	"k8s.io/kube-openapi/pkg/validation/spec"
	"sigs.k8s.io/structured-merge-diff/v6/fieldpath"

	"arbor.dev/arbor/pkg/dynamic/codec"
	"arbor.dev/arbor/pkg/dynamic/conversion"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/webhook"
)

// compiled is what the versions of one definition share.
type compiled struct {
	location   keyspace.Location
	names      apiextensionsv1.CustomResourceDefinitionNames
	namespaced bool
	stored     schema.GroupVersion
	backend    *store.Backend

	schemas     codec.Schemas
	converter   *conversion.Converter
	types       managedfields.TypeConverter
	equivalents runtime.EquivalentResourceRegistry
	// replicas and statusResets cover every version, since an object's field
	// managers may have used any.
	replicas     managedfields.ResourcePathMappings
	statusResets map[fieldpath.APIVersion]*fieldpath.Set

	// versions compiles a served version's rules when it is first asked for: most
	// workspaces use one.
	versions map[string]func() (*compiledVersion, error)
}

func compile(crd *apiextensionsv1.CustomResourceDefinition, location keyspace.Location, backend *store.Backend, webhooks *webhook.Clients) (*compiled, error) {
	c := &compiled{
		location:     location,
		names:        crd.Spec.Names,
		namespaced:   crd.Spec.Scope == apiextensionsv1.NamespaceScoped,
		backend:      backend,
		schemas:      codec.Schemas{},
		equivalents:  runtime.NewEquivalentResourceRegistry(),
		replicas:     managedfields.ResourcePathMappings{},
		statusResets: map[fieldpath.APIVersion]*fieldpath.Set{},
		versions:     map[string]func() (*compiledVersion, error){},
	}
	var err error
	if c.converter, err = conversion.New(&crd.Spec, webhooks); err != nil {
		return nil, fmt.Errorf("compiling %s: %w", crd.Name, err)
	}
	// A provider cannot know which versions its consumers have stored.
	c.converter.FromAnyVersion = location.Origin != keyspace.CustomResources
	if c.types, err = typeConverter(crd); err != nil {
		return nil, fmt.Errorf("compiling %s for field management: %w", crd.Name, err)
	}
	for i := range crd.Spec.Versions {
		version := &crd.Spec.Versions[i]
		if err := c.add(version, deprecationWarning(&crd.Spec, version)); err != nil {
			return nil, fmt.Errorf("compiling version %s of %s: %w", version.Name, crd.Name, err)
		}
	}
	return c, nil
}

func (c *compiled) add(version *apiextensionsv1.CustomResourceDefinitionVersion, warning string) error {
	resource := c.location.WithVersion(version.Name)
	kind := resource.GroupVersion().WithKind(c.names.Kind)
	props, err := internalSchema(version)
	if err != nil {
		return err
	}
	structural, err := structuralschema.NewStructural(props)
	if err != nil {
		return err
	}
	// The defaults are shared with props until they are copied.
	structural = structural.DeepCopy()
	if err := defaulting.PruneDefaults(structural); err != nil {
		return err
	}
	c.schemas[kind] = structural

	c.equivalents.RegisterKindFor(resource, "", kind)
	c.replicas[kind.GroupVersion().String()] = nil
	summary := summarize(version)
	if summary.Status {
		c.equivalents.RegisterKindFor(resource, "status", kind)
		ruleless := customresource.NewStrategy(codec.Typer, c.namespaced, kind, nil, nil, nil, &apiextensions.CustomResourceSubresourceStatus{}, nil, nil)
		maps.Copy(c.statusResets, customresource.NewStatusStrategy(ruleless).GetResetFields())
	}
	if summary.Scale {
		c.equivalents.RegisterKindFor(resource, "scale", scaleKind)
		c.replicas[kind.GroupVersion().String()] = fieldPath(version.Subresources.Scale.SpecReplicasPath)
	}
	if version.Storage {
		c.stored = kind.GroupVersion()
	}
	if version.Served {
		own := *version
		c.versions[version.Name] = sync.OnceValues(func() (*compiledVersion, error) { return c.compileVersion(&own, warning) })
	}
	return nil
}

func internalSchema(version *apiextensionsv1.CustomResourceDefinitionVersion) (*apiextensions.JSONSchemaProps, error) {
	if version.Schema == nil || version.Schema.OpenAPIV3Schema == nil {
		return nil, fmt.Errorf("version %s has no schema", version.Name)
	}
	props := &apiextensions.JSONSchemaProps{}
	return props, apiextensionsv1.Convert_v1_JSONSchemaProps_To_apiextensions_JSONSchemaProps(version.Schema.OpenAPIV3Schema, props, nil)
}

func fieldPath(jsonPath string) (path fieldpath.Path) {
	for name := range strings.SplitSeq(strings.TrimPrefix(jsonPath, "."), ".") {
		path = append(path, fieldpath.PathElement{FieldName: &name})
	}
	return path
}

// typeConverter needs none of the built-in models: a version's document brings
// those that it refers to.
func typeConverter(crd *apiextensionsv1.CustomResourceDefinition) (managedfields.TypeConverter, error) {
	models := map[string]*spec.Schema{}
	for _, version := range crd.Spec.Versions {
		document, err := builder.BuildOpenAPIV3(crd, version.Name, builder.Options{})
		if err != nil {
			return nil, err
		}
		maps.Copy(models, document.Components.Schemas)
	}
	return managedfields.NewTypeConverter(models, false)
}
