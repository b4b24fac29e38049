package dynamic

import (
	"context"
	"errors"
	"fmt"

	autoscalingv1 "k8s.io/api/autoscaling/v1"
	"k8s.io/apiextensions-apiserver/pkg/apis/apiextensions"
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/validation"
	"k8s.io/apiextensions-apiserver/pkg/registry/customresource"
	"k8s.io/apiextensions-apiserver/pkg/registry/customresource/tableconvertor"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"k8s.io/apimachinery/pkg/util/managedfields"
	kubeversion "k8s.io/apimachinery/pkg/version"
	"k8s.io/apiserver/pkg/endpoints/handlers"
	genericregistry "k8s.io/apiserver/pkg/registry/generic/registry"
	"k8s.io/apiserver/pkg/registry/rest"
	"sigs.k8s.io/structured-merge-diff/v6/fieldpath"

	"arbor.dev/arbor/pkg/dynamic/codec"
	"arbor.dev/arbor/staging/multicluster"
)

var (
	scaleKind   = autoscalingv1.SchemeGroupVersion.WithKind("Scale")
	scaleScheme = func() *runtime.Scheme {
		scheme := runtime.NewScheme()
		scheme.AddKnownTypes(scaleKind.GroupVersion(), &autoscalingv1.Scale{})
		metav1.AddToGroupVersion(scheme, scaleKind.GroupVersion())
		return scheme
	}()
	scaleCodecs = serializer.NewCodecFactory(scaleScheme)

	ageColumn = apiextensionsv1.CustomResourceColumnDefinition{
		Name: "Age", Type: "date", JSONPath: ".metadata.creationTimestamp", Description: metav1.ObjectMeta{}.SwaggerDoc()["creationTimestamp"],
	}
	scaleColumns = []apiextensionsv1.CustomResourceColumnDefinition{
		{Name: "Desired", Type: "integer", JSONPath: ".spec.replicas", Description: "How many replicas are asked for."},
		{Name: "Available", Type: "integer", JSONPath: ".status.replicas", Description: "How many replicas there are."},
		ageColumn,
	}
)

// compiledVersion is what upstream's handlers need to serve one version.
type compiledVersion struct {
	storage customresource.CustomResourceStorage
	// scopes are by subresource; that of the resource itself is at "".
	scopes map[string]handlers.RequestScope
	types  managedfields.TypeConverter

	deprecated bool
	warning    string
}

func (c *compiled) compileVersion(version *apiextensionsv1.CustomResourceDefinitionVersion, warning string) (*compiledVersion, error) {
	kind := schema.GroupVersionKind{Group: c.location.Group, Version: version.Name, Kind: c.names.Kind}
	storage, err := c.newStorage(version, kind)
	if err != nil {
		return nil, fmt.Errorf("compiling version %s of %s: %w", version.Name, c.location.GroupResource, err)
	}
	v := &compiledVersion{storage: storage, scopes: map[string]handlers.RequestScope{}, types: c.types, deprecated: version.Deprecated, warning: warning}

	scope := handlers.RequestScope{
		Namer:                    handlers.ContextBasedNaming{Namer: meta.NewAccessor(), ClusterScoped: !c.namespaced},
		Serializer:               codec.Wire{Schemas: c.schemas},
		StandardSerializers:      codec.ObjectMediaTypes,
		ParameterCodec:           metav1.ParameterCodec,
		Creater:                  codec.Creater{},
		Typer:                    codec.Typer,
		Defaulter:                c.schemas,
		Convertor:                c.converter,
		UnsafeConvertor:          c.converter,
		EquivalentResourceMapper: c.equivalents,
		TableConvertor:           storage.CustomResource,
		Resource:                 c.location.WithVersion(version.Name),
		Kind:                     kind,
		HubGroupVersion:          kind.GroupVersion(),
		MetaGroupVersion:         metav1.SchemeGroupVersion,
	}
	err = v.addScope("", scope, storage.CustomResource.GetResetFields())
	if storage.Status != nil {
		err = errors.Join(err, v.addScope("status", scope, c.statusResets))
	}
	if storage.Scale != nil {
		scope.Kind, scope.HubGroupVersion = scaleKind, scaleKind.GroupVersion()
		scope.Serializer, scope.TableConvertor = scaleCodecs, table(scaleColumns)
		scope.Creater, scope.Typer, scope.Defaulter = scaleScheme, scaleScheme, scaleScheme
		scope.Convertor, scope.UnsafeConvertor = scaleScheme, scaleScheme
		err = errors.Join(err, v.addScope("scale", scope, nil))
	}
	return v, err
}

func (v *compiledVersion) addScope(subresource string, scope handlers.RequestScope, resets map[fieldpath.APIVersion]*fieldpath.Set) (err error) {
	scope.Subresource = subresource
	scope.FieldManager, err = managedfields.NewDefaultCRDFieldManager(v.types, scope.Convertor, scope.Defaulter, scope.Creater,
		scope.Kind, scope.HubGroupVersion, subresource, fieldpath.NewExcludeFilterSetMap(resets))
	v.scopes[subresource] = scope
	return err
}

func (c *compiled) newStorage(version *apiextensionsv1.CustomResourceDefinitionVersion, kind schema.GroupVersionKind) (storage customresource.CustomResourceStorage, err error) {
	props, err := internalSchema(version)
	if err != nil {
		return storage, err
	}
	validator, _, err := validation.NewSchemaValidator(props)
	if err != nil {
		return storage, err
	}
	var subresources apiextensions.CustomResourceSubresources
	if version.Subresources != nil {
		err := apiextensionsv1.Convert_v1_CustomResourceSubresources_To_apiextensions_CustomResourceSubresources(version.Subresources, &subresources, nil)
		if err != nil {
			return storage, err
		}
	}
	var statusValidator validation.SchemaValidator
	if status, ok := props.Properties["status"]; ok && subresources.Status != nil {
		if statusValidator, _, err = validation.NewSchemaValidator(&status); err != nil {
			return storage, err
		}
	}

	strategy := customresource.NewStrategy(codec.Typer, c.namespaced, kind, validator, statusValidator, c.schemas[kind],
		subresources.Status, subresources.Scale, version.SelectableFields)
	storageCodec := codec.Storage{Schemas: c.schemas, Converter: c.converter, Served: kind.GroupVersion(), Stored: c.stored}
	storage, err = customresource.NewStorage(c.location.GroupResource, schema.GroupResource{Group: kind.Group, Resource: c.names.Singular},
		kind, kind.GroupVersion().WithKind(c.names.ListKind), strategy, withVisibility(c.backend.RESTOptions(c.location, storageCodec, c.stored)),
		c.names.Categories, table(version.AdditionalPrinterColumns), c.replicas)
	if err != nil {
		return storage, err
	}
	storage.CustomResource.BeginCreate, storage.CustomResource.BeginUpdate = beginCreate, beginUpdate
	return storage, nil
}

// beginCreate does for dry runs what storage and its fences do for real ones.
func beginCreate(ctx context.Context, obj runtime.Object, _ *metav1.CreateOptions) (genericregistry.FinishFunc, error) {
	if d, ok := DefinitionFrom(ctx); ok && d.Terminating {
		return nil, NewTerminatingError(d.GroupResource, obj.(metav1.Object).GetName())
	}
	return beginUpdate(ctx, obj, nil, nil)
}

func beginUpdate(ctx context.Context, obj, _ runtime.Object, _ *metav1.UpdateOptions) (genericregistry.FinishFunc, error) {
	if cluster, ok := multicluster.ClusterFrom(ctx); ok {
		multicluster.Stamp(obj.(metav1.Object), cluster)
	}
	return func(context.Context, bool) {}, nil
}

// NewTerminatingError refuses a new object of a resource that is being deleted.
func NewTerminatingError(resource schema.GroupResource, name string) error {
	return apierrors.NewForbidden(resource, name, errors.New("create not allowed while custom resource definition is terminating"))
}

func table(columns []apiextensionsv1.CustomResourceColumnDefinition) rest.TableConvertor {
	if len(columns) == 0 {
		columns = []apiextensionsv1.CustomResourceColumnDefinition{ageColumn}
	}
	// Validation lets some paths through that do not parse. As in Kubernetes, the
	// table then ends before that column, and the resource is still served.
	convertor, _ := tableconvertor.New(columns)
	return convertor
}

// deprecationWarning is empty for a version that is not deprecated.
func deprecationWarning(spec *Spec, version *apiextensionsv1.CustomResourceDefinitionVersion) string {
	if !version.Deprecated {
		return ""
	}
	if version.DeprecationWarning != nil {
		return *version.DeprecationWarning
	}
	warning := fmt.Sprintf("%s/%s %s is deprecated", spec.Group, version.Name, spec.Names.Kind)
	best := version.Name
	for _, other := range spec.Versions {
		if other.Served && !other.Deprecated && kubeversion.CompareKubeAwareVersionStrings(other.Name, best) > 0 {
			best = other.Name
		}
	}
	if best != version.Name {
		warning += fmt.Sprintf("; use %s/%s %s", spec.Group, best, spec.Names.Kind)
	}
	return warning
}
