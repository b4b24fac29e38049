package home

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apiserver/pkg/authentication/user"

	"arbor.dev/arbor/pkg/admission/workspace"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/identity"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/tree"
	"arbor.dev/arbor/pkg/workspacetype"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

var workspaces = tenancyv1alpha1.Resource("workspaces")

// A Locator finds a workspace on any shard, or returns nil.
type Locator interface {
	Locate(ctx context.Context, path logicalcluster.Path) (*tree.Cluster, error)
}

// Homes makes and finds homes. The prefix and the buckets stay on root's shard,
// so only that shard makes any; the homes themselves go to any shard.
type Homes struct {
	Options
	Backend    *store.Backend
	Tree       *tree.Tree
	Locator    Locator
	Admission  *workspace.Admission
	Workspaces *registry.Store[*tenancyv1alpha1.Workspace]
	Clusters   *registry.Store[*corev1alpha1.LogicalCluster]
}

// checkPerson refuses the identities that hold in one workspace only, and so
// cannot speak for a home.
func checkPerson(u user.Info) error {
	_, confined := u.GetExtra()[identity.ScopesKey]
	switch {
	case identity.IsServiceAccount(u):
		return forbidden(errors.New("a ServiceAccount has no home"))
	case identity.IsImpersonated(u) || confined:
		return forbidden(errors.New("an impersonated user has no home"))
	case u.GetName() == "" || u.GetName() == user.Anonymous:
		return forbidden(errors.New("an anonymous user has no home"))
	}
	return nil
}

func (h *Homes) checkCreator(u user.Info) error {
	if slices.ContainsFunc(u.GetGroups(), func(group string) bool { return slices.Contains(h.CreatorGroups, group) }) {
		return nil
	}
	return forbidden(fmt.Errorf("user %q is in none of the groups that get a home; ask an administrator", u.GetName()))
}

func forbidden(err error) error {
	return apierrors.NewForbidden(workspaces, tenancyv1alpha1.HomeWorkspaceName, err)
}

// place is a workspace on the way to a home, or the home.
type place struct {
	path logicalcluster.Path
	kind tenancyv1alpha1.WorkspaceTypeName
	// owner is nil above the home.
	owner user.Info
}

// placeAt describes what belongs at a path above a home.
func (h *Homes) placeAt(path logicalcluster.Path) place {
	if path.String() == h.Layout.Prefix {
		return place{path: path, kind: tenancyv1alpha1.HomeRootWorkspaceTypeName}
	}
	return place{path: path, kind: tenancyv1alpha1.HomeBucketWorkspaceTypeName}
}

func (h *Homes) homeOf(u user.Info) place {
	return place{path: h.Layout.PathOf(u.GetName()), kind: tenancyv1alpha1.HomeWorkspaceTypeName, owner: u}
}

// check refuses a Workspace that Arbor would not have made here, such as one from a
// time when homes were off. No client can make one without a creator.
func (p place) check(ws *tenancyv1alpha1.Workspace) error {
	var creator corev1alpha1.OwnerUserInfo
	record, hasCreator := ws.Annotations[tenancyv1alpha1.ExperimentalWorkspaceOwnerAnnotationKey]
	owned := !hasCreator
	if p.owner != nil {
		owned = json.Unmarshal([]byte(record), &creator) == nil && creator.Username == p.owner.GetName()
	}
	if owned && ws.Annotations[tenancyv1alpha1.LogicalClusterTypeAnnotationKey] == workspacetype.InRoot(p.kind).String() {
		return nil
	}
	return apierrors.NewConflict(workspaces, tenancyv1alpha1.HomeWorkspaceName,
		fmt.Errorf("workspace %s is in the way, since Arbor did not make it for this purpose; an administrator must delete it", p.path))
}

// find returns where the user's home is stored, or a NotFound error.
func (h *Homes) find(ctx context.Context, u user.Info) (keyspace.Ref, error) {
	home := h.homeOf(u)
	parent, name := home.path.Split()
	missing := apierrors.NewNotFound(workspaces, tenancyv1alpha1.HomeWorkspaceName)
	bucket := h.Tree.Resolve(parent)
	if bucket == nil {
		return keyspace.Ref{}, missing
	}
	ref := keyspace.Ref{Cluster: bucket.Name, Name: name}
	ws, err := h.Workspaces.Get(ctx, ref)
	if apierrors.IsNotFound(err) {
		return ref, missing
	} else if err != nil {
		return ref, err
	}
	return ref, home.check(ws)
}

// provide returns where the user's home is stored, once it is Ready.
func (h *Homes) provide(ctx context.Context, u user.Info) (keyspace.Ref, error) {
	refusal := h.checkCreator(u)
	if refusal != nil {
		// Whoever has a home keeps it. Nothing is made for the others, not even a bucket.
		if _, err := h.find(ctx, u); err != nil {
			return keyspace.Ref{}, refusal
		}
	}
	home := h.homeOf(u)
	way := []place{home}
	for path, _ := home.path.Parent(); path != tree.Root.Path(); path, _ = path.Parent() {
		way = append(way, h.placeAt(path))
	}

	wait := newWait()
	var ref keyspace.Ref
	next := tree.Root
	for _, p := range slices.Backward(way) {
		ref = keyspace.Ref{Cluster: next, Name: p.path.Base()}
		ws, err := h.ensure(ctx, ref, p, refusal, wait)
		if err != nil {
			return ref, err
		}
		next = logicalcluster.Name(ws.Spec.Cluster)
	}
	return ref, nil
}

// ensure returns the Workspace of a place once it is Ready. A missing one is made, unless there is a refusal.
func (h *Homes) ensure(ctx context.Context, ref keyspace.Ref, p place, refusal error, wait wait) (*tenancyv1alpha1.Workspace, error) {
	changed := make(chan struct{}, 1)
	defer h.Backend.Feed().Subscribe(func(change feed.Change) {
		if change.Ref == ref && len(changed) == 0 {
			changed <- struct{}{}
		}
	}, workspaces)()

	for {
		ws, err := h.Workspaces.Get(ctx, ref)
		switch {
		case apierrors.IsNotFound(err) && refusal != nil:
			err = refusal
		case apierrors.IsNotFound(err):
			err = h.create(ctx, ref, p)
		case err == nil:
			if err = p.check(ws); err == nil && ws.Status.Phase == corev1alpha1.LogicalClusterPhaseReady {
				return ws, nil
			} else if err == nil {
				err = wait.next(ctx, changed, p.path, ws)
			}
		}
		if err != nil {
			return nil, err
		}
	}
}

func (h *Homes) create(ctx context.Context, ref keyspace.Ref, p place) error {
	parent := h.Tree.Get(ref.Cluster)
	if parent == nil {
		return apierrors.NewServiceUnavailable(fmt.Sprintf("the parent of workspace %s is not on root's shard", p.path))
	}
	if parent.Name == tree.Root {
		if err := h.storeLayout(ctx); err != nil {
			return err
		}
	}
	ws := &tenancyv1alpha1.Workspace{ObjectMeta: metav1.ObjectMeta{Name: ref.Name}}
	ws.Spec.Type = new(workspacetype.InRoot(p.kind))
	if p.owner == nil {
		ws.Spec.Location = &tenancyv1alpha1.WorkspaceLocation{
			Selector: &metav1.LabelSelector{MatchLabels: map[string]string{corev1alpha1.ShardNameLabel: parent.Shard}},
		}
	}
	if err := h.Admission.Prepare(ctx, ws, parent, p.owner); err != nil {
		return err
	}
	return h.Workspaces.Ensure(ctx, ref.Cluster, ws)
}

// mayBeHome is a quick test, for the way of every request.
func (h *Homes) mayBeHome(path logicalcluster.Path) bool {
	return strings.HasPrefix(path.String(), h.Layout.Prefix) && tree.Depth(path) == h.Layout.depth()
}
