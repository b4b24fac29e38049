package apis

import (
	"context"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apiextensions-apiserver/pkg/apis/apiextensions"
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	crdvalidation "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/validation"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation/field"

	"arbor.dev/arbor/pkg/dynamic"
	"arbor.dev/arbor/pkg/registry"
	apisv1alpha1 "arbor.dev/arbor/sdk/apis/apis/v1alpha1"
	"arbor.dev/arbor/staging/multicluster"
)

// BoundSchemas is the system cluster in which a shard keeps the schemas that its
// bindings use, each named by the hash of its content.
const BoundSchemas logicalcluster.Name = "system:bound-schemas"

const subdomainNames = "DNS1123Subdomain"

// schemaPaths turns the paths in a CRD's errors into a schema's. Upstream moves
// what all versions have in common to the top of the spec.
var schemaPaths = strings.NewReplacer(
	"spec.validation.openAPIV3Schema", "spec.versions[0].schema", "spec.subresources", "spec.versions[0].subresources",
	"spec.additionalPrinterColumns", "spec.versions[0].additionalPrinterColumns", ".schema.openAPIV3Schema", ".schema",
)

func schemaKind(builtIn func(group string) bool) registry.Kind[*Schema] {
	return registry.Kind[*Schema]{
		Resource:       apisv1alpha1.SchemeGroupVersion.WithResource("apiresourceschemas"),
		New:            func() *Schema { return &Schema{} },
		NewList:        func() runtime.Object { return &apisv1alpha1.APIResourceSchemaList{} },
		Categories:     categories,
		RequireVersion: true,
		ValidateCreate: func(ctx context.Context, s *Schema) field.ErrorList {
			if cluster, _ := multicluster.ClusterFrom(ctx); cluster == BoundSchemas {
				return nil
			}
			return validateSchema(ctx, s, builtIn)
		},
		ValidateUpdate: validateSchemaUpdate,
		Columns: []registry.Column[*Schema]{
			registry.NameColumn[*Schema](),
			{Name: "Kind", Description: "The kind that is defined.", Cell: func(s *Schema) any { return s.Spec.Names.Kind }},
			{Name: "Scope", Description: "Whether its objects are in namespaces.", Cell: func(s *Schema) any { return string(s.Spec.Scope) }},
			registry.AgeColumn[*Schema](),
		},
	}
}

// namesSchemaOf reports whether a name is <prefix>.<plural>.<group>.
func namesSchemaOf(name, plural, group string) bool {
	prefix, rest, _ := strings.Cut(name, ".")
	return prefix != "" && rest == plural+"."+group
}

func validateNameRule(s *Schema) field.ErrorList {
	if rule := s.Spec.NameValidation; rule != "" && rule != subdomainNames {
		return field.ErrorList{field.NotSupported(specPath.Child("nameValidation"), rule, []string{subdomainNames})}
	}
	return nil
}

func validateSchema(ctx context.Context, s *Schema, builtIn func(group string) bool) field.ErrorList {
	spec, err := s.Spec.CRDSpec()
	if err != nil {
		return field.ErrorList{field.Invalid(specPath.Child("versions"), field.OmitValueType{}, err.Error())}
	}
	if errs := dynamic.ValidateLimits(spec, specPath); len(errs) > 0 {
		return errs
	}
	errs := append(validateNameRule(s), dynamic.ValidateForWorkspace(spec, builtIn, specPath)...)
	resource := spec.Names.Plural + "." + spec.Group
	if !namesSchemaOf(s.Name, spec.Names.Plural, spec.Group) {
		errs = append(errs, field.Invalid(field.NewPath("metadata", "name"), s.Name, "must be <prefix>.<plural>.<group>, such as v1."+resource))
	}

	external := &apiextensionsv1.CustomResourceDefinition{ObjectMeta: metav1.ObjectMeta{Name: resource, Annotations: s.Annotations}, Spec: *spec}
	apiextensionsv1.SetDefaults_CustomResourceDefinition(external)
	var crd apiextensions.CustomResourceDefinition
	if err := apiextensionsv1.Convert_v1_CustomResourceDefinition_To_apiextensions_CustomResourceDefinition(external, &crd, nil); err != nil {
		return append(errs, field.Invalid(specPath, field.OmitValueType{}, err.Error()))
	}
	for _, fault := range crdvalidation.ValidateCustomResourceDefinition(ctx, &crd) {
		// A schema has neither that name nor a status, and the causes are reported too.
		if fault.Field != "metadata.name" && !strings.HasPrefix(fault.Field, "status") {
			fault.Field = schemaPaths.Replace(fault.Field)
			errs = append(errs, fault)
		}
	}
	return errs
}

// validateSchemaUpdate compares meaning, since clients order a schema's keys as they like.
func validateSchemaUpdate(_ context.Context, s, old *Schema) field.ErrorList {
	now, err := ContentHash(s)
	if before, _ := ContentHash(old); err != nil || now != before {
		return field.ErrorList{field.Forbidden(specPath, "is immutable; create a schema with another prefix, and name that in the export")}
	}
	return validateNameRule(s)
}

// ContentHash is the same for two schemas only if they define the same thing.
func ContentHash(s *Schema) (string, error) {
	spec, err := s.Spec.CRDSpec()
	if err != nil {
		return "", err
	}
	definition, err := dynamic.Define(spec, "", nil)
	if err != nil {
		return "", err
	}
	return definition.Hash, nil
}
