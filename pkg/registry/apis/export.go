package apis

import (
	"context"

	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/sets"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/apimachinery/pkg/util/validation/field"

	"arbor.dev/arbor/pkg/registry"
	apisv1alpha2 "arbor.dev/arbor/sdk/apis/apis/v1alpha2"
	"arbor.dev/arbor/sdk/apis/conditions"
)

// MaxResources bounds an export, and so the status of each of its bindings.
const MaxResources = 500

func exportKind(builtIn func(group string) bool) registry.Kind[*Export] {
	return registry.Kind[*Export]{
		Resource:       apisv1alpha2.SchemeGroupVersion.WithResource("apiexports"),
		New:            func() *Export { return &Export{} },
		NewList:        func() runtime.Object { return &apisv1alpha2.APIExportList{} },
		Categories:     categories,
		RequireVersion: true,
		Default: func(e *Export) {
			for i := range e.Spec.Resources {
				if storage := &e.Spec.Resources[i].Storage; storage.CRD == nil && storage.Virtual == nil {
					storage.CRD = &apisv1alpha2.ResourceSchemaStorageCRD{}
				}
			}
		},
		SpecChanged: func(e, old *Export) bool { return !equality.Semantic.DeepEqual(e.Spec, old.Spec) },
		Validate:    func(_ context.Context, e *Export) field.ErrorList { return validateExport(&e.Spec, builtIn) },
		Status:      serverStatus(func(e *Export) *apisv1alpha2.APIExportStatus { return &e.Status }),
		Columns: []registry.Column[*Export]{
			registry.NameColumn[*Export](),
			{Name: "Resources", Type: "integer", Description: "How many resources are exported.", Cell: func(e *Export) any { return int64(len(e.Spec.Resources)) }},
			conditionColumn("Ready", "Whether the identity is valid.", apisv1alpha2.APIExportIdentityValid, func(e *Export) conditions.Conditions { return e.Status.Conditions }),
			{Name: "Identity", Wide: true, Description: "The identity's hash.", Cell: func(e *Export) any { return e.Status.IdentityHash }},
			registry.AgeColumn[*Export](),
		},
	}
}

// ValidateIdentity checks the form of an export's reference to its Secret.
func ValidateIdentity(identity *apisv1alpha2.Identity) field.ErrorList {
	if identity == nil || identity.SecretRef == nil {
		return nil
	}
	path := specPath.Child("identity", "secretRef")
	return append(validateText(path.Child("namespace"), identity.SecretRef.Namespace, validation.IsDNS1123Label),
		validateText(path.Child("name"), identity.SecretRef.Name, validation.IsDNS1123Subdomain)...)
}

func validateExport(spec *apisv1alpha2.APIExportSpec, builtIn func(group string) bool) field.ErrorList {
	path := specPath.Child("resources")
	if len(spec.Resources) > MaxResources {
		return field.ErrorList{field.TooMany(path, len(spec.Resources), MaxResources)}
	}
	errs := ValidateIdentity(spec.Identity)
	if policy := spec.MaximalPermissionPolicy; policy != nil && policy.Local == nil {
		errs = append(errs, field.Required(specPath.Child("maximalPermissionPolicy", "local"), "write local: {}, or leave the policy out"))
	}
	seen := sets.New[apisv1alpha2.GroupResource]()
	for i, r := range spec.Resources {
		errs = append(errs, validateResource(r, path.Index(i))...)
		resource := apisv1alpha2.GroupResource{Group: r.Group, Resource: r.Name}
		if seen.Has(resource) {
			errs = append(errs, field.Duplicate(path.Index(i), r.Name+"."+r.Group))
		}
		seen.Insert(resource)
	}

	if len(spec.PermissionClaims) > MaxClaims {
		return append(errs, field.TooMany(claimsPath, len(spec.PermissionClaims), MaxClaims))
	}
	for i, claim := range spec.PermissionClaims {
		path := claimsPath.Index(i)
		errs = append(errs, validateClaim(claim, path)...)
		errs = append(errs, validateClaimable(claim, builtIn, path)...)
		if seen.Has(claim.GroupResource) {
			errs = append(errs, field.Invalid(path, claim.String(), "is exported or claimed already; name each resource once"))
		}
		seen.Insert(claim.GroupResource)
	}
	return errs
}

func validateResource(r apisv1alpha2.ResourceSchema, path *field.Path) field.ErrorList {
	errs := validateText(path.Child("name"), r.Name, validation.IsDNS1035Label)
	errs = append(errs, validateText(path.Child("group"), r.Group, validation.IsDNS1123Subdomain)...)
	errs = append(errs, validateText(path.Child("schema"), r.Schema, validation.IsDNS1123Subdomain)...)
	if len(errs) == 0 && !namesSchemaOf(r.Schema, r.Name, r.Group) {
		errs = append(errs, field.Invalid(path.Child("schema"), r.Schema, "must name an APIResourceSchema of this resource: <prefix>."+r.Name+"."+r.Group))
	}
	if r.Storage.Virtual != nil {
		errs = append(errs, field.Forbidden(path.Child("storage", "virtual"), "Arbor keeps all objects itself; use crd: {}"))
	}
	return errs
}
