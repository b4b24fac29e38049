package tenancy

import (
	"context"
	"fmt"

	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	apivalidation "k8s.io/apimachinery/pkg/api/validation"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	metavalidation "k8s.io/apimachinery/pkg/apis/meta/v1/validation"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"k8s.io/apiserver/pkg/registry/rest"

	"arbor.dev/arbor/pkg/registry"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

type workspace = tenancyv1alpha1.Workspace

var workspaceKind = registry.Kind[*workspace]{
	Resource:       tenancyv1alpha1.SchemeGroupVersion.WithResource("workspaces"),
	New:            func() *workspace { return &workspace{} },
	NewList:        func() runtime.Object { return &tenancyv1alpha1.WorkspaceList{} },
	ShortNames:     []string{"ws"},
	Categories:     []string{"kcp"},
	RequireVersion: true,
	SpecChanged:    func(ws, old *workspace) bool { return !equality.Semantic.DeepEqual(ws.Spec, old.Spec) },
	ValidateName:   ValidateWorkspaceName,
	Validate:       func(_ context.Context, ws *workspace) field.ErrorList { return ValidateWorkspaceSpec(ws.Spec) },
	Status: &registry.Status[*workspace]{
		Copy: func(to, from *workspace) { to.Status = from.Status },
		Admit: func(_ context.Context, ws, old *workspace) error {
			if equality.Semantic.DeepEqual(ws.Status, old.Status) {
				return nil
			}
			return apierrors.NewForbidden(tenancyv1alpha1.Resource("workspaces"), ws.Name,
				fmt.Errorf("the status of a workspace follows its logical cluster, and only the server sets it"))
		},
	},
	Columns: []registry.Column[*workspace]{
		registry.NameColumn[*workspace](),
		{Name: "Type", Description: "The workspace's type.", Cell: func(ws *workspace) any {
			if ws.Spec.Type == nil {
				return ""
			}
			return string(ws.Spec.Type.Name)
		}},
		{Name: "Phase", Description: "Where the workspace is in its life.", Cell: func(ws *workspace) any { return string(ws.Status.Phase) }},
		{Name: "URL", Description: "Where the workspace is served.", Cell: func(ws *workspace) any { return ws.Spec.URL }},
		registry.AgeColumn[*workspace](),
		{Name: "Cluster", Wide: true, Description: "The ID of the logical cluster.", Cell: func(ws *workspace) any { return ws.Spec.Cluster }},
		{Name: "Shard", Wide: true, Description: "The shard that holds the content.", Cell: func(ws *workspace) any {
			return ws.Annotations[corev1alpha1.LogicalClusterShardAnnotationKey]
		}},
	},
}

// ValidateWorkspaceName admits DNS labels, but for those that start an absolute path.
func ValidateWorkspaceName(name string, prefix bool) []string {
	if !prefix && (name == "root" || name == "system") {
		return []string{"is reserved, since paths start with it; choose another name"}
	}
	return apivalidation.NameIsDNSLabel(name, prefix)
}

// ValidateWorkspaceSpec checks the form of what a client may set.
func ValidateWorkspaceSpec(spec tenancyv1alpha1.WorkspaceSpec) (errs field.ErrorList) {
	if spec.Type != nil {
		errs = ValidateReference(*spec.Type, specPath.Child("type"))
	}
	if spec.Location != nil {
		errs = append(errs, metavalidation.ValidateLabelSelector(spec.Location.Selector,
			metavalidation.LabelSelectorValidationOptions{}, specPath.Child("location", "selector"))...)
	}
	if spec.Mount != nil {
		errs = append(errs, field.Forbidden(specPath.Child("mount"), "Arbor does not support mounts"))
	}
	return errs
}

// SetPhase sets the phase, and the label that makes it selectable.
func SetPhase(ws *tenancyv1alpha1.Workspace, phase corev1alpha1.LogicalClusterPhaseType) {
	ws.Status.Phase = phase
	metav1.SetMetaDataLabel(&ws.ObjectMeta, tenancyv1alpha1.WorkspacePhaseLabel, string(phase))
}

// terminateOnDelete changes the phase in the write that sets the deletion
// timestamp, so that nobody sees a deleted workspace Ready.
type terminateOnDelete struct{ rest.RESTDeleteStrategy }

func (terminateOnDelete) CheckGracefulDelete(_ context.Context, obj runtime.Object, _ *metav1.DeleteOptions) bool {
	SetPhase(obj.(*workspace), corev1alpha1.LogicalClusterPhaseTerminating)
	return false
}
