package workspace

import (
	"context"
	"fmt"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apiserver/pkg/authentication/user"
	"k8s.io/apiserver/pkg/authorization/authorizer"

	"arbor.dev/arbor/pkg/identity"
	"arbor.dev/arbor/pkg/tree"
	"arbor.dev/arbor/pkg/workspacetype"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

// chooseType completes spec.type, and checks that the creator may use it.
func (a *Admission) chooseType(ctx context.Context, ws *tenancyv1alpha1.Workspace, parent *tree.Cluster, creator user.Info) error {
	switch {
	case ws.Spec.Type == nil:
		ref, err := a.defaultChildType(ctx, parent)
		if err != nil {
			return err
		}
		ws.Spec.Type = &ref
	case ws.Spec.Type.Path == "":
		t, err := a.Types.Nearest(ctx, parent.Path, ws.Spec.Type.Name)
		if err != nil {
			return err
		}
		if t == nil {
			return fmt.Errorf("workspace type %q does not exist in %s or above it; if it lives elsewhere, set spec.type.path", ws.Spec.Type.Name, parent.Path)
		}
		ws.Spec.Type.Path = t.Path
	}
	return a.checkUse(ctx, creator, *ws.Spec.Type)
}

func (a *Admission) defaultChildType(ctx context.Context, parent *tree.Cluster) (workspacetype.Reference, error) {
	universal := workspacetype.InRoot(tenancyv1alpha1.UniversalWorkspaceTypeName)
	parentType, err := a.Types.Find(ctx, parent.Type)
	if err != nil {
		return universal, err
	}
	if parentType != nil && parentType.Spec.DefaultChildWorkspaceType != nil {
		return *parentType.Spec.DefaultChildWorkspaceType, nil
	}
	if parent.Name == tree.Root {
		organization, err := a.Types.Find(ctx, workspacetype.InRoot(tenancyv1alpha1.OrganizationWorkspaceTypeName))
		if organization == nil {
			return universal, err
		}
		return organization.Reference, nil
	}
	return universal, nil
}

// checkUse answers alike whether or not the type and its workspace exist.
func (a *Admission) checkUse(ctx context.Context, u user.Info, ref workspacetype.Reference) error {
	if home := a.Types.Home(ref); home != nil {
		allowed, err := a.Authorizer.Allowed(ctx, home.Name, authorizer.AttributesRecord{
			User: u, Verb: "use", ResourceRequest: true,
			APIGroup: tenancyv1alpha1.GroupName, APIVersion: tenancyv1alpha1.SchemeGroupVersion.Version, Resource: "workspacetypes", Name: string(ref.Name),
		})
		if err != nil {
			return apierrors.NewInternalError(err)
		}
		if allowed {
			return nil
		}
	} else if identity.IsAdmin(u, tree.Root) {
		return fmt.Errorf("workspace type %s does not exist: there is no workspace %s", ref, ref.Path)
	}
	return fmt.Errorf("user %q cannot use workspace type %s, or it does not exist; using it takes the verb \"use\" on workspacetypes/%s in %s",
		u.GetName(), ref, ref.Name, ref.Path)
}

func (a *Admission) lineage(ctx context.Context, ref workspacetype.Reference) (workspacetype.Lineage, error) {
	t, err := a.Types.Find(ctx, ref)
	if err != nil {
		return nil, err
	}
	if t == nil {
		return nil, fmt.Errorf("workspace type %s does not exist", ref)
	}
	return workspacetype.LineageOf(t, a.Types.Finder(ctx))
}

// checkNesting returns the child's lineage. A parent whose type is gone takes no
// children, since its limits cannot be known.
func (a *Admission) checkNesting(ctx context.Context, parent *tree.Cluster, child workspacetype.Reference) (workspacetype.Lineage, error) {
	childLineage, err := a.lineage(ctx, child)
	if err != nil {
		return nil, err
	}
	parentLineage, err := a.lineage(ctx, parent.Type)
	if err != nil {
		return nil, fmt.Errorf("the type of the parent %s is needed: %w", parent.Path, err)
	}
	return childLineage, workspacetype.CheckNesting(parentLineage, childLineage, a.Types.Finder(ctx))
}
