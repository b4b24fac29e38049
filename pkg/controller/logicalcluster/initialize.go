package logicalcluster

import (
	"context"
	"strings"

	"golang.org/x/sync/errgroup"
	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/pkg/identity"
	"arbor.dev/arbor/pkg/tree"
	"arbor.dev/arbor/sdk/apis/conditions"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

// adminBinding makes a workspace's creator its admin.
const adminBinding = "workspace-admin"

func (j job) initialize(ctx context.Context) error {
	if j.lc.Status.Phase == corev1alpha1.LogicalClusterPhaseScheduling {
		if wanted, err := j.Vouch(ctx, j.lc); err != nil {
			return err
		} else if !wanted {
			return j.Clusters.Delete(ctx, tree.RefOf(j.name), nil)
		}
		if err := j.furnish(ctx); err != nil {
			return err
		}
	}
	return j.update(ctx, func(lc *corev1alpha1.LogicalCluster) {
		status := &lc.Status
		status.URL = j.ExternalURL + "/clusters/" + lc.Annotations[corev1alpha1.LogicalClusterPathAnnotationKey]
		if len(status.Initializers) == 0 {
			status.Phase = corev1alpha1.LogicalClusterPhaseReady
			status.Conditions.MarkTrue(tenancyv1alpha1.WorkspaceInitialized)
			return
		}
		status.Phase = corev1alpha1.LogicalClusterPhaseInitializing
		status.Conditions.MarkFalse(tenancyv1alpha1.WorkspaceInitialized, tenancyv1alpha1.WorkspaceInitializedInitializerExists,
			conditions.ConditionSeverityInfo, "waiting for initializers: "+join(status.Initializers))
	})
}

// furnish adds what every workspace starts with. It runs in the first phase
// only, so initializers and admins are free to change it.
func (j job) furnish(ctx context.Context) error {
	var writes errgroup.Group
	writes.Go(func() error {
		return j.Namespaces.Ensure(ctx, j.name, &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: metav1.NamespaceDefault}})
	})
	if creator := j.lc.Spec.CreatedBy; creator != nil {
		writes.Go(func() error {
			return j.Bindings.Ensure(ctx, j.name, &rbacv1.ClusterRoleBinding{
				ObjectMeta: metav1.ObjectMeta{Name: adminBinding},
				RoleRef:    rbacv1.RoleRef{APIGroup: rbacv1.GroupName, Kind: "ClusterRole", Name: "cluster-admin"},
				Subjects:   []rbacv1.Subject{{APIGroup: rbacv1.GroupName, Kind: rbacv1.UserKind, Name: identity.GlobalName(identity.Recorded(creator))}},
			})
		})
	}
	return writes.Wait()
}

func join[T ~string](items []T) string {
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = string(item)
	}
	return strings.Join(texts, ", ")
}
