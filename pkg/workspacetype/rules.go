// Package workspacetype finds workspace types and applies their rules.
package workspacetype

import (
	"fmt"
	"slices"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"

	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

// MaxLineage is the most types that one type counts as, itself included.
const MaxLineage = 32

// Reference names a type.
type Reference = tenancyv1alpha1.WorkspaceTypeReference

// Type is a workspace type and the place where it lives. It is never modified.
type Type struct {
	// Reference has the workspace's full path.
	Reference
	Cluster     logicalcluster.Name
	Annotations map[string]string
	Spec        tenancyv1alpha1.WorkspaceTypeSpec
}

// ID is the name of the type's initializer and terminator.
func (t *Type) ID() string { return t.Cluster.String() + ":" + string(t.Name) }

// Encloses reports whether a workspace is the type's own or below it, and so cannot outlive that.
func (t *Type) Encloses(workspace logicalcluster.Path) bool {
	return strings.HasPrefix(workspace.String()+":", t.Path+":")
}

// A Finder returns the type at a reference that has a path, or nil if there is none.
type Finder func(Reference) (*Type, error)

// RuleError is a fault in the types themselves, as opposed to one in reading them.
type RuleError struct {
	message string
	// Missing marks a type that extends one that does not exist.
	Missing bool
}

func (e *RuleError) Error() string { return e.message }

func ruleErrorf(format string, args ...any) *RuleError {
	return &RuleError{message: fmt.Sprintf(format, args...)}
}

// Lineage is a type, followed by every type that it extends, directly or not.
type Lineage []*Type

// LineageOf follows a type's extensions. A cycle is reported before a missing type.
func LineageOf(t *Type, find Finder) (Lineage, error) {
	var (
		lineage Lineage
		missing *RuleError
		visit   func(trail Lineage) error
	)
	visit = func(trail Lineage) error {
		current := trail[len(trail)-1]
		if lineage = append(lineage, current); len(lineage) > MaxLineage {
			return ruleErrorf("workspace type %s extends more than %d types", t.Reference, MaxLineage-1)
		}
		for _, ref := range current.Spec.Extend.With {
			base, err := find(ref)
			switch {
			case err != nil:
				return err
			case base == nil:
				missing = ruleErrorf("workspace type %s extends %s, which does not exist", current.Reference, ref)
				missing.Missing = true
			case trail.has(base):
				return ruleErrorf("workspace types cannot extend each other in a cycle: %s", append(trail, base).join(" extends "))
			case !lineage.has(base):
				if err := visit(append(slices.Clip(trail), base)); err != nil {
					return err
				}
			}
		}
		return nil
	}
	if err := visit(Lineage{t}); err != nil {
		return nil, err
	}
	if missing != nil {
		return nil, missing
	}
	return lineage, nil
}

func (l Lineage) has(t *Type) bool {
	return slices.ContainsFunc(l, func(member *Type) bool { return member.Cluster == t.Cluster && member.Name == t.Name })
}

func (l Lineage) join(separator string) string {
	names := make([]string, len(l))
	for i, t := range l {
		names[i] = t.String()
	}
	return strings.Join(names, separator)
}

// ClustersBeside lists the IDs of the types' workspaces, but for those that enclose a workspace.
func (l Lineage) ClustersBeside(workspace logicalcluster.Path) (ids []string) {
	for _, t := range l {
		if id := t.Cluster.String(); !t.Encloses(workspace) && !slices.Contains(ids, id) {
			ids = append(ids, id)
		}
	}
	return ids
}

// Initializers are those that a new workspace of the type waits for.
func (l Lineage) Initializers() (initializers []corev1alpha1.LogicalClusterInitializer) {
	for _, t := range l {
		if t.Spec.Initializer {
			initializers = append(initializers, corev1alpha1.LogicalClusterInitializer(t.ID()))
		}
		if t.Annotations[tenancyv1alpha1.ManifestsAnnotationKey] != "" {
			initializers = append(initializers, corev1alpha1.LogicalClusterInitializer(tenancyv1alpha1.ManifestsInitializerPrefix+t.ID()))
		}
	}
	return initializers
}

// Terminators are those that its deletion waits for.
func (l Lineage) Terminators() (terminators []corev1alpha1.LogicalClusterTerminator) {
	for _, t := range l {
		if t.Spec.Terminator {
			terminators = append(terminators, corev1alpha1.LogicalClusterTerminator(t.ID()))
		}
	}
	return terminators
}

// CheckNesting returns a RuleError unless parent and child each allow the other.
func CheckNesting(parent, child Lineage, find Finder) error {
	for _, t := range child {
		if ok, err := admits(t.Spec.LimitAllowedParents, parent, find); err != nil {
			return err
		} else if !ok {
			return ruleErrorf("workspace type %s cannot be a child of %s; allowed parents: %s",
				child[0].Reference, parent[0].Reference, describe(t.Spec.LimitAllowedParents))
		}
	}
	for _, t := range parent {
		if ok, err := admits(t.Spec.LimitAllowedChildren, child, find); err != nil {
			return err
		} else if !ok {
			return ruleErrorf("workspace type %s cannot be a parent of %s; allowed children: %s",
				parent[0].Reference, child[0].Reference, describe(t.Spec.LimitAllowedChildren))
		}
	}
	return nil
}

func admits(limit *tenancyv1alpha1.WorkspaceTypeSelector, other Lineage, find Finder) (bool, error) {
	if limit == nil || limit.None || len(limit.Types) == 0 {
		return limit == nil || !limit.None, nil
	}
	for _, ref := range limit.Types {
		allowed, err := find(ref)
		if err != nil {
			return false, err
		}
		if allowed != nil && other.has(allowed) {
			return true, nil
		}
	}
	return false, nil
}

func describe(limit *tenancyv1alpha1.WorkspaceTypeSelector) string {
	if limit.None {
		return "none"
	}
	names := make([]string, len(limit.Types))
	for i, ref := range limit.Types {
		names[i] = ref.String()
	}
	return strings.Join(names, ", ")
}
