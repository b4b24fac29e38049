package defaultbinding

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/pkg/identity"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry/apis"
	"arbor.dev/arbor/pkg/sharing"
	"arbor.dev/arbor/pkg/tree"
	"arbor.dev/arbor/pkg/workspacetype"
	apisv1alpha2 "arbor.dev/arbor/sdk/apis/apis/v1alpha2"
	"arbor.dev/arbor/sdk/apis/conditions"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

const (
	initializer = tenancyv1alpha1.WorkspaceAPIBindingsInitializer

	// initialized is the condition of a workspace that has default bindings.
	initialized conditions.ConditionType = "APIBindingsInitialized"

	waitingReason = "WaitingOnAPIBindings"
)

func (r *reconciler) reconcile(ctx context.Context, name logicalcluster.Name) error {
	cluster := r.Directory.Local.Get(name)
	if !isOpen(cluster) {
		return nil
	}
	var first bool
	if cluster.Phase == corev1alpha1.LogicalClusterPhaseInitializing {
		lc, err := r.Clusters.Get(ctx, tree.RefOf(name))
		if apierrors.IsNotFound(err) {
			return nil
		} else if err != nil {
			return err
		}
		if first = slices.Contains(lc.Status.Initializers, initializer); first {
			// A workspace gets the type as it was when it was created, or newer.
			r.SyncCopies(ctx)
		}
	}
	waiting, err := r.bindAll(ctx, cluster, first)
	if err != nil || !first {
		return err
	}
	return r.report(ctx, name, waiting)
}

// bindAll returns what the first binding that is not in force waits for.
func (r *reconciler) bindAll(ctx context.Context, cluster *tree.Cluster, first bool) (waiting string, err error) {
	types, err := lineage(cluster.Type, r.trusted(ctx, cluster))
	if types == nil && first && err == nil {
		return fmt.Sprintf("workspace type %s, or one that it extends, does not exist, or not in the workspace that its path first named", cluster.Type), nil
	}
	for _, t := range types {
		if !first && !maintains(t) {
			continue
		}
		for _, g := range grantsOf(t.Annotations) {
			obstacle, err := r.bind(ctx, cluster.Name, t, g)
			if err != nil {
				return "", err
			}
			if waiting == "" && obstacle != "" {
				waiting = fmt.Sprintf("the APIExport %s of workspace type %s: %s", apis.Qualified(g.Path, g.Export), t.Reference, obstacle)
			}
		}
	}
	return waiting, err
}

// nameOf is the same in every workspace, and differs between exports of one name.
func nameOf(export keyspace.Ref) string {
	sum := sha256.Sum256([]byte(export.String()))
	return fmt.Sprintf("%s-%x", strings.TrimRight(fmt.Sprintf("%.240s", export.Name), ".-"), sum[:4])
}

func (r *reconciler) bind(ctx context.Context, cluster logicalcluster.Name, t *workspacetype.Type, g grant) (obstacle string, err error) {
	export, err := r.Export(ctx, g.export())
	if export == nil {
		return "it does not exist, or not in the workspace that its path named when the type was written", err
	}
	if allowed, err := r.MayBind(ctx, identity.Recorded(g.Author), g.export()); !allowed {
		return fmt.Sprintf("user %q, who added it, can no longer bind it", g.Author.Username), err
	}

	ref := keyspace.Ref{Cluster: cluster, Name: nameOf(g.export())}
	consumers := r.Index.Consumers(cluster)
	switch i := slices.IndexFunc(consumers, func(c *sharing.Consumer) bool { return c.Export == g.export() }); {
	case i < 0 && len(consumers) >= sharing.MaxBindings:
		return fmt.Sprintf("the workspace has %d bindings, which is the limit", len(consumers)), nil
	case i < 0:
		if err = r.create(ctx, ref, t, g, export); apierrors.IsAlreadyExists(err) {
			return fmt.Sprintf("another binding has the name %q", ref.Name), nil
		}
	case consumers[i].Terminating:
		return "its binding is being deleted", nil
	case consumers[i].Ref != ref:
		// The workspace has made a binding of its own, and the answers in it.
		ref = consumers[i].Ref
	case consumers[i].Identity == export.Status.IdentityHash && len(export.Spec.PermissionClaims) > 0:
		_, err = r.Stores.Bindings.Update(ctx, ref, func(b *apis.Binding) error {
			accept(b, export)
			return nil
		})
	}
	if err == nil {
		err = r.Settle(ctx, ref)
	}
	if err != nil {
		return "", err
	}
	b, err := r.Stores.Bindings.Get(ctx, ref)
	if err != nil || b.Status.Phase == apisv1alpha2.APIBindingPhaseBound {
		return "", err
	}
	return b.Status.Conditions.Get(conditions.ReadyCondition).Message, nil
}

func (r *reconciler) create(ctx context.Context, ref keyspace.Ref, t *workspacetype.Type, g grant, export *apis.Export) error {
	path := g.Path
	if path == "" {
		path = t.Path
	}
	b := &apis.Binding{
		ObjectMeta: metav1.ObjectMeta{Name: ref.Name},
		Spec:       apisv1alpha2.APIBindingSpec{Reference: apisv1alpha2.BindingReference{Export: &apisv1alpha2.ExportBindingReference{Path: path, Name: g.Export}}},
	}
	accept(b, export)
	if err := r.Prepare(ctx, ref.Cluster, b, g.Cluster); err != nil {
		return err
	}
	_, err := r.Stores.Bindings.Create(ctx, ref.Cluster, b)
	return err
}

// accept accepts each claim that has no answer, and so never overrules the workspace.
// Past the limit, the workspace could no longer change its answers.
func accept(b *apis.Binding, export *apis.Export) {
	for _, claim := range export.Spec.PermissionClaims {
		if len(b.Spec.PermissionClaims) < apis.MaxClaims && !slices.ContainsFunc(b.Spec.PermissionClaims, func(answer apisv1alpha2.AcceptablePermissionClaim) bool {
			return answer.GroupResource == claim.GroupResource
		}) {
			b.Spec.PermissionClaims = append(b.Spec.PermissionClaims, claim.Answer(apisv1alpha2.ClaimAccepted))
		}
	}
}

func (r *reconciler) report(ctx context.Context, cluster logicalcluster.Name, waiting string) error {
	_, err := r.Clusters.Update(ctx, tree.RefOf(cluster), func(lc *corev1alpha1.LogicalCluster) error {
		status := &lc.Status
		switch i := slices.Index(status.Initializers, initializer); {
		case i < 0:
		case waiting != "":
			status.Conditions.MarkFalse(initialized, waitingReason, conditions.ConditionSeverityError, waiting)
		default:
			status.Initializers = slices.Delete(status.Initializers, i, i+1)
			status.Conditions.MarkTrue(initialized)
		}
		return nil
	})
	return err
}
