package manifests

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/tree"
	"arbor.dev/arbor/pkg/virtual/lifecycle"
	"arbor.dev/arbor/pkg/workspacetype"
	"arbor.dev/arbor/sdk/apis/conditions"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

// maxMessage bounds a condition's message, which can quote a manifest.
const maxMessage = 2000

// fault is what the workspace's condition shows.
type fault struct {
	reason string
	error
	// passing marks one that may go away without anybody's doing.
	passing bool
}

// pendingTypes names the types by the IDs of their workspaces.
func pendingTypes(lc *corev1alpha1.LogicalCluster) (refs []workspacetype.Reference) {
	for _, initializer := range lc.Status.Initializers {
		if id, ok := strings.CutPrefix(string(initializer), tenancyv1alpha1.ManifestsInitializerPrefix); ok {
			cluster, name := logicalcluster.NewPath(id).Split()
			refs = append(refs, workspacetype.Reference{Path: cluster.String(), Name: tenancyv1alpha1.WorkspaceTypeName(name)})
		}
	}
	return refs
}

// reconcile applies the manifests of one type. Striking out its initializer brings on the next pass.
func (r *reconciler) reconcile(ctx context.Context, cluster logicalcluster.Name) error {
	r.waiting.forget(cluster)
	lc, err := r.Clusters.Get(ctx, tree.RefOf(cluster))
	if apierrors.IsNotFound(err) {
		return nil
	} else if err != nil {
		return err
	}
	pending := pendingTypes(lc)
	if len(pending) == 0 || lc.Status.Phase != corev1alpha1.LogicalClusterPhaseInitializing {
		return nil
	}
	// A workspace gets the manifests as they were when it was created, or newer.
	if slices.ContainsFunc(pending, func(ref workspacetype.Reference) bool { return r.Tree.Get(logicalcluster.Name(ref.Path)) == nil }) {
		r.SyncCopies(ctx)
	}
	ref, err := r.first(ctx, pending)
	if err != nil {
		return err
	}
	var f *fault
	if err := r.applyType(ctx, lc, ref); err != nil && (!errors.As(err, &f) || ctx.Err() != nil) {
		return err
	}
	lc, err = r.Clusters.Update(ctx, tree.RefOf(cluster), func(lc *corev1alpha1.LogicalCluster) error {
		record(lc, ref, f)
		return nil
	})
	if apierrors.IsNotFound(err) || (err == nil && (f == nil || lc.Status.Phase != corev1alpha1.LogicalClusterPhaseInitializing)) {
		r.waiting.forget(cluster)
		return nil
	}
	if err == nil && f.passing {
		return f
	}
	return err
}

func record(lc *corev1alpha1.LogicalCluster, ref workspacetype.Reference, f *fault) {
	const condition = tenancyv1alpha1.WorkspaceManifestsApplied
	status := &lc.Status
	i := slices.Index(status.Initializers, corev1alpha1.LogicalClusterInitializer(tenancyv1alpha1.ManifestsInitializerPrefix+ref.String()))
	switch {
	case i < 0:
	case f != nil:
		status.Conditions.MarkFalse(condition, f.reason, conditions.ConditionSeverityError, fmt.Sprintf("%.*s", maxMessage, f.Error()))
	case len(pendingTypes(lc)) == 1:
		status.Initializers = slices.Delete(status.Initializers, i, i+1)
		status.Conditions.MarkTrue(condition)
	default:
		status.Initializers = slices.Delete(status.Initializers, i, i+1)
		status.Conditions.Remove(condition)
	}
}

// first chooses a type that extends no other pending one: a type counts as more
// types than any that it extends. Among equals, the order of extend.with decides.
func (r *reconciler) first(ctx context.Context, pending []workspacetype.Reference) (workspacetype.Reference, error) {
	sizes := make([]int, len(pending))
	for i, ref := range pending {
		t, err := r.Types.Find(ctx, ref)
		if t != nil {
			var lineage workspacetype.Lineage
			lineage, err = workspacetype.LineageOf(t, r.Types.Finder(ctx))
			sizes[i] = len(lineage)
		}
		if broken := (*workspacetype.RuleError)(nil); errors.As(err, &broken) {
			sizes[i] = workspacetype.MaxLineage + 1
		} else if err != nil {
			return ref, err
		}
	}
	return pending[slices.Index(sizes, slices.Min(sizes))], nil
}

func (r *reconciler) applyType(ctx context.Context, lc *corev1alpha1.LogicalCluster, ref workspacetype.Reference) error {
	cluster := logicalcluster.From(lc)
	r.waiting.add(cluster, keyspace.Key{Location: typeLocation, Ref: keyspace.Ref{Cluster: logicalcluster.Name(ref.Path), Name: string(ref.Name)}})
	t, err := r.Types.Find(ctx, ref)
	if err != nil {
		return err
	}
	if t == nil {
		// A copy of the type may have arrived before that of its workspace, which wakes nobody.
		return &fault{reason: tenancyv1alpha1.WorkspaceManifestsMissing, error: fmt.Errorf("workspace type %s does not exist", ref), passing: r.Types.Home(ref) == nil}
	}
	source, named := sourceOf(t.Cluster, t.Annotations)
	if !named {
		return nil
	}
	blame := func(reason string, err error) *fault {
		return &fault{reason: reason, error: fmt.Errorf("ConfigMap %s/%s of workspace type %s: %w", source.Namespace, source.Name, t.Reference, err)}
	}

	configMap, err := r.read(ctx, cluster, source)
	if err != nil {
		return err
	}
	if configMap == nil {
		return blame(tenancyv1alpha1.WorkspaceManifestsMissing, fmt.Errorf("it does not exist; create it in %s", t.Path))
	}
	manifests, err := parse(configMap)
	if err != nil {
		return blame(tenancyv1alpha1.WorkspaceManifestInvalid, err)
	}
	mandate, err := lifecycle.Initializing.Mandate(&t.Spec, lc, agent)
	if err != nil {
		return blame(tenancyv1alpha1.WorkspaceManifestRefused, err)
	}
	applier, err := newApplier(r.API, cluster, mandate)
	if err != nil {
		return err
	}
	for _, m := range manifests {
		if err := applier.apply(ctx, m); err != nil {
			f := blame(tenancyv1alpha1.WorkspaceManifestRefused, fmt.Errorf("%s: %w", m, err))
			f.passing = !isVerdict(err)
			return f
		}
	}
	return nil
}

// read returns nil if there is no such ConfigMap.
func (r *reconciler) read(ctx context.Context, reader logicalcluster.Name, source keyspace.Ref) (*corev1.ConfigMap, error) {
	key := keyspace.Key{Location: r.ConfigMaps.Location, Ref: source}
	r.waiting.add(reader, key)
	entry, exists, err := r.Backend.GetShared(ctx, key)
	if !exists {
		return nil, err
	}
	return r.ConfigMaps.Decode(ctx, entry.Key, entry.Revision, entry.Value)
}

// isVerdict reports whether the same request would be refused again.
func isVerdict(err error) bool {
	var status apierrors.APIStatus
	if !errors.As(err, &status) {
		return false
	}
	code := status.Status().Code
	return code < http.StatusInternalServerError && code != http.StatusConflict && code != http.StatusTooManyRequests
}
