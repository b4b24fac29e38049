package defaultbinding

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"

	"arbor.dev/arbor/pkg/admission/owned"
	"arbor.dev/arbor/pkg/tree"
	"arbor.dev/arbor/pkg/workspacetype"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

// lineage is nil if a type is missing, or the types are at odds.
func lineage(ref workspacetype.Reference, find workspacetype.Finder) (workspacetype.Lineage, error) {
	t, err := find(ref)
	if t == nil {
		return nil, err
	}
	types, err := workspacetype.LineageOf(t, find)
	if broken := (*workspacetype.RuleError)(nil); errors.As(err, &broken) {
		return nil, nil
	}
	return types, err
}

// trusted finds types for one workspace. Types are named by path, so whoever made a
// workspace at the path of a deleted one could otherwise accept claims in all that used its types.
func (r *reconciler) trusted(ctx context.Context, cluster *tree.Cluster) workspacetype.Finder {
	read := sync.OnceValues(func() (*corev1alpha1.LogicalCluster, error) { return r.Clusters.Get(ctx, tree.RefOf(cluster.Name)) })
	return func(ref workspacetype.Reference) (*workspacetype.Type, error) {
		t, err := r.Types.Find(ctx, ref)
		if t == nil || t.Encloses(cluster.Path) {
			return t, err
		}
		lc, err := read()
		switch {
		case err != nil:
			return nil, err
		case slices.Contains(strings.Fields(lc.Annotations[owned.TypeClustersAnnotation]), t.Cluster.String()):
			return t, nil
		case ref == cluster.Type:
			return nil, nil
		}
		// The type that extends it goes on, without what it would add.
		return &workspacetype.Type{Reference: t.Reference, Cluster: t.Cluster}, nil
	}
}
