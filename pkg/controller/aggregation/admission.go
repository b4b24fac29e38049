package aggregation

import (
	"context"
	"fmt"

	rbacv1 "k8s.io/api/rbac/v1"
	"k8s.io/apiserver/pkg/admission"

	"arbor.dev/arbor/pkg/authz"
	"arbor.dev/arbor/staging/multicluster"
)

// maxAggregated bounds a workspace's aggregated roles. They can all select each
// other, so the work grows with the cube of their number.
const maxAggregated = 64

// NewAdmission limits the number of aggregated ClusterRoles in a workspace.
func NewAdmission(policies *authz.Policies) admission.ValidationInterface {
	return plugin{Handler: admission.NewHandler(admission.Create, admission.Update), policies: policies}
}

type plugin struct {
	*admission.Handler
	policies *authz.Policies
}

func (p plugin) Validate(ctx context.Context, a admission.Attributes, _ admission.ObjectInterfaces) error {
	role, _ := a.GetObject().(*rbacv1.ClusterRole)
	old, _ := a.GetOldObject().(*rbacv1.ClusterRole)
	if role == nil || !aggregated(role) || (old != nil && aggregated(old)) {
		return nil
	}
	cluster, _ := multicluster.ClusterFrom(ctx)
	view, err := p.policies.View(ctx, cluster, "")
	if err != nil || view.Workspace.OtherAggregated(role.Name) < maxAggregated {
		return err
	}
	return admission.NewForbidden(a, fmt.Errorf("a workspace can have %d aggregated ClusterRoles; delete one, or list this one's rules", maxAggregated))
}
