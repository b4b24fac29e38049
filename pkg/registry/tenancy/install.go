// Package tenancy holds the kinds of tenancy.kcp.io. Whatever takes more than
// the object itself to decide is in pkg/admission/workspace.
package tenancy

import (
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/apimachinery/pkg/util/validation/field"

	"arbor.dev/arbor/pkg/registry"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

var specPath = field.NewPath("spec")

// Stores are the group's stores.
type Stores struct {
	Workspaces *registry.Store[*tenancyv1alpha1.Workspace]
	Types      *registry.Store[*tenancyv1alpha1.WorkspaceType]
}

// Install adds the group's kinds.
func Install(r *registry.Registry) (*Stores, error) {
	workspaces, err := registry.Add(r, workspaceKind)
	if err != nil {
		return nil, err
	}
	workspaces.REST.DeleteStrategy = terminateOnDelete{workspaces.REST.DeleteStrategy}
	types, err := registry.Add(r, workspaceTypeKind)
	return &Stores{Workspaces: workspaces, Types: types}, err
}

// ValidateReference checks the form of a type reference.
func ValidateReference(ref tenancyv1alpha1.WorkspaceTypeReference, path *field.Path) (errs field.ErrorList) {
	if ref.Name == "" {
		errs = append(errs, field.Required(path.Child("name"), "the name of a WorkspaceType"))
	} else if problems := validation.IsDNS1123Label(string(ref.Name)); len(problems) > 0 {
		errs = append(errs, field.Invalid(path.Child("name"), ref.Name, strings.Join(problems, "; ")))
	}
	if p := logicalcluster.NewPath(ref.Path); !p.Empty() && (!p.IsValid() || p == logicalcluster.Wildcard) {
		errs = append(errs, field.Invalid(path.Child("path"), ref.Path, "must be a workspace path, such as root:acme"))
	}
	return errs
}
