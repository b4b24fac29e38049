package apis

import (
	"context"

	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/apimachinery/pkg/util/validation/field"

	"arbor.dev/arbor/pkg/registry"
	apisv1alpha1 "arbor.dev/arbor/sdk/apis/apis/v1alpha1"
)

// ExportClusterAnnotation, on a slice whose export has a path, is the ID of the workspace
// that the path named when the slice was created. Only the server writes it.
const ExportClusterAnnotation = "internal.apis.kcp.io/export-cluster"

var sliceKind = registry.Kind[*Slice]{
	Resource:       apisv1alpha1.SchemeGroupVersion.WithResource("apiexportendpointslices"),
	New:            func() *Slice { return &Slice{} },
	NewList:        func() runtime.Object { return &apisv1alpha1.APIExportEndpointSliceList{} },
	Categories:     categories,
	RequireVersion: true,
	SpecChanged:    func(s, old *Slice) bool { return s.Spec != old.Spec },
	Validate:       func(_ context.Context, s *Slice) field.ErrorList { return ValidateSliceSpec(s.Spec) },
	ValidateUpdate: func(_ context.Context, s, old *Slice) field.ErrorList {
		if s.Spec.APIExport == old.Spec.APIExport {
			return nil
		}
		return field.ErrorList{field.Forbidden(specPath.Child("export"), "is immutable; create another slice")}
	},
	Status: serverStatus(func(s *Slice) *apisv1alpha1.APIExportEndpointSliceStatus { return &s.Status }),
	Columns: []registry.Column[*Slice]{
		registry.NameColumn[*Slice](),
		{Name: "Export", Description: "The export whose endpoints are listed.", Cell: func(s *Slice) any { return Qualified(s.Spec.APIExport.Path, s.Spec.APIExport.Name) }},
		{Name: "Partition", Description: "The shards that are considered.", Cell: func(s *Slice) any { return s.Spec.Partition }},
		{Name: "Endpoints", Type: "integer", Description: "How many of them have a consumer.", Cell: func(s *Slice) any { return int64(len(s.Status.APIExportEndpoints)) }},
		registry.AgeColumn[*Slice](),
	},
}

// ValidateSliceSpec checks the form of a slice.
func ValidateSliceSpec(spec apisv1alpha1.APIExportEndpointSliceSpec) field.ErrorList {
	path := specPath.Child("export")
	errs := ValidateReference(spec.APIExport.Path, spec.APIExport.Name, path, path.Child("name"))
	if spec.Partition != "" {
		errs = append(errs, validateText(specPath.Child("partition"), spec.Partition, validation.IsDNS1123Subdomain)...)
	}
	return errs
}
