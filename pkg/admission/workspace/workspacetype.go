package workspace

import (
	"context"
	"errors"
	"slices"

	"k8s.io/apimachinery/pkg/util/validation/field"

	"arbor.dev/arbor/pkg/registry/tenancy"
	"arbor.dev/arbor/pkg/tree"
	"arbor.dev/arbor/pkg/workspacetype"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

// CreateType admits a client's new WorkspaceType.
func (a *Admission) CreateType(ctx context.Context, t *tenancyv1alpha1.WorkspaceType) error {
	return a.UpdateType(ctx, t, &tenancyv1alpha1.WorkspaceType{})
}

// UpdateType admits a client's change to a WorkspaceType.
func (a *Admission) UpdateType(ctx context.Context, t, old *tenancyv1alpha1.WorkspaceType) error {
	if err := invalid("WorkspaceType", t.Name, tenancy.ValidateTypeSpec(&t.Spec)); err != nil {
		return err
	}
	if err := a.admitType(ctx, t, old); err != nil || a.DefaultBindings == nil {
		return forbid("workspacetypes", t.Name, err)
	}
	return a.DefaultBindings(ctx, t, old)
}

func (a *Admission) admitType(ctx context.Context, t, old *tenancyv1alpha1.WorkspaceType) error {
	home, author, err := a.origin(ctx)
	if err != nil {
		return err
	}
	if err := a.completeReferences(ctx, t, home); err != nil {
		return err
	}
	if slices.Equal(t.Spec.Extend.With, old.Spec.Extend.With) {
		return nil
	}
	// A type counts as those that it extends, and gets what their initializers
	// bring. Without this check, extending would be a way round `use`.
	for _, ref := range t.Spec.Extend.With {
		if !slices.Contains(old.Spec.Extend.With, ref) {
			if err := a.checkUse(ctx, author, ref); err != nil {
				return err
			}
		}
	}
	return a.checkLineage(ctx, t, home)
}

// completeReferences gives each reference a path: that of the nearest type of
// the name, or else the type's own workspace, where it may yet be created.
func (a *Admission) completeReferences(ctx context.Context, t *tenancyv1alpha1.WorkspaceType, home *tree.Cluster) error {
	refs := []*workspacetype.Reference{t.Spec.DefaultChildWorkspaceType}
	lists := [][]workspacetype.Reference{t.Spec.Extend.With}
	for _, limit := range []*tenancyv1alpha1.WorkspaceTypeSelector{t.Spec.LimitAllowedChildren, t.Spec.LimitAllowedParents} {
		if limit != nil {
			lists = append(lists, limit.Types)
		}
	}
	for _, list := range lists {
		for i := range list {
			refs = append(refs, &list[i])
		}
	}
	for _, ref := range refs {
		if ref == nil || ref.Path != "" {
			continue
		}
		nearest, err := a.Types.Nearest(ctx, home.Path, ref.Name)
		if err != nil {
			return err
		}
		if ref.Path = home.Path.String(); nearest != nil && string(ref.Name) != t.Name {
			ref.Path = nearest.Path
		}
	}
	return nil
}

// checkLineage refuses cycles. A missing type is no fault yet, so that
// manifests can be applied in any order.
func (a *Admission) checkLineage(ctx context.Context, t *tenancyv1alpha1.WorkspaceType, home *tree.Cluster) error {
	written := &workspacetype.Type{
		Reference: workspacetype.Reference{Path: home.Path.String(), Name: tenancyv1alpha1.WorkspaceTypeName(t.Name)},
		Cluster:   home.Name,
		Spec:      t.Spec,
	}
	_, err := workspacetype.LineageOf(written, func(ref workspacetype.Reference) (*workspacetype.Type, error) {
		if at := a.Types.Home(ref); at != nil && at.Name == home.Name && ref.Name == written.Name {
			return written, nil
		}
		return a.Types.Find(ctx, ref)
	})
	var broken *workspacetype.RuleError
	switch {
	case !errors.As(err, &broken):
		return err
	case broken.Missing:
		return nil
	default:
		return invalid("WorkspaceType", t.Name, field.ErrorList{field.Invalid(specPath.Child("extend", "with"), field.OmitValueType{}, broken.Error())})
	}
}
