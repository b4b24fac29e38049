// Package workspace admits Workspaces and WorkspaceTypes: the checks and
// defaults that depend on the tree, on other types and on who is asking.
package workspace

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"k8s.io/apiserver/pkg/authentication/user"
	"k8s.io/apiserver/pkg/endpoints/request"

	"arbor.dev/arbor/pkg/admission/owned"
	"arbor.dev/arbor/pkg/authz"
	"arbor.dev/arbor/pkg/identity"
	"arbor.dev/arbor/pkg/registry/tenancy"
	"arbor.dev/arbor/pkg/replica"
	"arbor.dev/arbor/pkg/tree"
	"arbor.dev/arbor/pkg/workspacetype"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
	"arbor.dev/arbor/staging/multicluster"
)

var specPath = field.NewPath("spec")

// A Placer chooses the shard for a new logical cluster. Its error says why none fits.
type Placer interface {
	Place(ctx context.Context, location *tenancyv1alpha1.WorkspaceLocation) (shard string, err error)
}

// Admission holds what the decisions need.
type Admission struct {
	// DefaultBindings admits the defaultAPIBindings of a type that is otherwise in order.
	DefaultBindings func(ctx context.Context, t, old *tenancyv1alpha1.WorkspaceType) error

	Tree       *tree.Tree
	Types      *workspacetype.Catalog
	Authorizer *authz.Authorizer
	Placer     Placer
	Copies     *replica.Copier
}

// origin begins a decision: it returns where the request was made, and by whom.
func (a *Admission) origin(ctx context.Context) (*tree.Cluster, user.Info, error) {
	name, _ := multicluster.ClusterFrom(ctx)
	cluster := a.Tree.Get(name)
	u, ok := request.UserFrom(ctx)
	if cluster == nil || !ok {
		return nil, nil, fmt.Errorf("%s is not a workspace in the tree", name)
	}
	// A type, a grant or a cordon that was written on another shard holds for this request.
	a.Copies.Sync(ctx)
	return cluster, u, nil
}

// forbid turns a broken rule into the client's error, and passes API errors on.
func forbid(resource, name string, err error) error {
	if status := apierrors.APIStatus(nil); err == nil || errors.As(err, &status) {
		return err
	}
	return apierrors.NewForbidden(tenancyv1alpha1.Resource(resource), name, err)
}

func invalid(kind, name string, errs field.ErrorList) error {
	if len(errs) == 0 {
		return nil
	}
	return apierrors.NewInvalid(tenancyv1alpha1.Kind(kind), name, errs)
}

// CreateWorkspace admits a client's new Workspace.
func (a *Admission) CreateWorkspace(ctx context.Context, ws *tenancyv1alpha1.Workspace) error {
	if ws.Spec.Type != nil && *ws.Spec.Type == (workspacetype.Reference{}) {
		ws.Spec.Type = nil
	}
	errs := append(keepOwned(ws, &tenancyv1alpha1.Workspace{}), tenancy.ValidateWorkspaceSpec(ws.Spec)...)
	if err := invalid("Workspace", ws.Name, errs); err != nil {
		return err
	}
	parent, creator, err := a.origin(ctx)
	if err == nil {
		err = a.chooseType(ctx, ws, parent, creator)
	}
	if err != nil {
		return forbid("workspaces", ws.Name, err)
	}
	return a.Prepare(ctx, ws, parent, creator)
}

// Prepare checks that a Workspace, whose type has a path, may stand under the
// parent, and fills in all that the server owns. It does not check the right to
// use the type. A workspace with a nil creator gets no admin.
func (a *Admission) Prepare(ctx context.Context, ws *tenancyv1alpha1.Workspace, parent *tree.Cluster, creator user.Info) error {
	return forbid("workspaces", ws.Name, a.prepare(ctx, ws, parent, creator))
}

func (a *Admission) prepare(ctx context.Context, ws *tenancyv1alpha1.Workspace, parent *tree.Cluster, creator user.Info) error {
	if parent.Doomed {
		return fmt.Errorf("workspace %s is being deleted", parent.Path)
	}
	if tree.Depth(parent.Path) >= tree.MaxDepth {
		return fmt.Errorf("the tree's depth is limited to %d levels, root included, and %s is at the last; create the workspace higher up", tree.MaxDepth, parent.Path)
	}
	lineage, err := a.checkNesting(ctx, parent, *ws.Spec.Type)
	if err != nil {
		return err
	}
	if err := inheritRequiredGroups(ws, parent); err != nil {
		return err
	}
	if creator != nil {
		record, err := json.Marshal(identity.Record(creator))
		if err != nil {
			return err
		}
		metav1.SetMetaDataAnnotation(&ws.ObjectMeta, tenancyv1alpha1.ExperimentalWorkspaceOwnerAnnotationKey, string(record))
	}
	for key, value := range lineage[0].Spec.AdditionalWorkspaceLabels {
		if !metav1.HasLabel(ws.ObjectMeta, key) {
			metav1.SetMetaDataLabel(&ws.ObjectMeta, key, value)
		}
	}
	metav1.SetMetaDataAnnotation(&ws.ObjectMeta, tenancyv1alpha1.LogicalClusterTypeAnnotationKey, lineage[0].String())
	if ids := lineage.ClustersBeside(parent.Path); len(ids) > 0 {
		metav1.SetMetaDataAnnotation(&ws.ObjectMeta, owned.TypeClustersAnnotation, strings.Join(ids, " "))
	}
	metav1.SetMetaDataAnnotation(&ws.ObjectMeta, owned.ClusterAnnotation, tree.NewName().String())
	// Placing it now saves a write. If no shard fits, the controller says why and tries again.
	if shard, err := a.Placer.Place(ctx, ws.Spec.Location); err == nil {
		metav1.SetMetaDataAnnotation(&ws.ObjectMeta, corev1alpha1.LogicalClusterShardAnnotationKey, shard)
	}
	owned.Hold(&ws.ObjectMeta)
	ws.Status.Initializers, ws.Status.Terminators = lineage.Initializers(), lineage.Terminators()
	if slices.ContainsFunc(lineage, func(t *workspacetype.Type) bool { return len(t.Spec.DefaultAPIBindings) > 0 }) {
		ws.Status.Initializers = append(ws.Status.Initializers, tenancyv1alpha1.WorkspaceAPIBindingsInitializer)
	}
	tenancy.SetPhase(ws, corev1alpha1.LogicalClusterPhaseScheduling)
	return nil
}

func inheritRequiredGroups(ws *tenancyv1alpha1.Workspace, parent *tree.Cluster) error {
	const key = corev1alpha1.RequiredGroupsAnnotationKey
	own := ws.Annotations[key]
	if err := identity.ValidateRequiredGroups(own); err != nil {
		return invalid("Workspace", ws.Name, field.ErrorList{field.Invalid(owned.AnnotationsPath.Key(key), own, err.Error())})
	}
	if parent.RequiredGroups == "" {
		return nil
	}
	if own != "" && own != parent.RequiredGroups {
		return fmt.Errorf("workspace %s requires the groups %q of its children too; leave out the annotation %s", parent.Path, parent.RequiredGroups, key)
	}
	metav1.SetMetaDataAnnotation(&ws.ObjectMeta, key, parent.RequiredGroups)
	return nil
}

func keepOwned(ws, old *tenancyv1alpha1.Workspace) field.ErrorList {
	errs := owned.Keep(&ws.ObjectMeta, &old.ObjectMeta)
	errs = append(errs, owned.KeepValue(specPath.Child("cluster"), &ws.Spec.Cluster, old.Spec.Cluster)...)
	return append(errs, owned.KeepValue(specPath.Child("URL"), &ws.Spec.URL, old.Spec.URL)...)
}

// UpdateWorkspace admits a client's change to a Workspace.
func (*Admission) UpdateWorkspace(_ context.Context, ws, old *tenancyv1alpha1.Workspace) error {
	errs := keepOwned(ws, old)
	tenancy.SetPhase(ws, old.Status.Phase)

	// The manifest that made the workspace can be applied again, without the defaults.
	was := *old.Spec.Type
	if t := ws.Spec.Type; t == nil || *t == (workspacetype.Reference{}) || *t == (workspacetype.Reference{Name: was.Name}) {
		ws.Spec.Type = &was
	} else if *t != was {
		errs = append(errs, field.Invalid(specPath.Child("type"), t.String(), fmt.Sprintf("field is immutable; the workspace's type is %s", was)))
	}
	if shard := old.Annotations[corev1alpha1.LogicalClusterShardAnnotationKey]; shard != "" && !equality.Semantic.DeepEqual(ws.Spec.Location, old.Spec.Location) {
		errs = append(errs, field.Forbidden(specPath.Child("location"), fmt.Sprintf("field is immutable once the workspace is placed; it is on shard %s", shard)))
	}
	const key = corev1alpha1.RequiredGroupsAnnotationKey
	if required := ws.Annotations[key]; required != "" && required != old.Annotations[key] {
		errs = append(errs, field.Forbidden(owned.AnnotationsPath.Key(key),
			"counts only when the workspace is created; afterwards set it on the LogicalCluster inside the workspace"))
	} else if was := old.Annotations[key]; was != "" {
		metav1.SetMetaDataAnnotation(&ws.ObjectMeta, key, was)
	}
	return invalid("Workspace", ws.Name, errs)
}
