package home

import (
	"context"
	"fmt"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apiserver/pkg/admission"

	"arbor.dev/arbor/pkg/identity"
	"arbor.dev/arbor/pkg/tree"
	"arbor.dev/arbor/staging/multicluster"
)

// Guard keeps every client from creating a workspace where a home or its buckets
// belong, whatever its type. It also keeps a right on root's workspaces from
// reaching everybody's home.
func (h *Homes) Guard() admission.ValidationInterface {
	return guard{Handler: admission.NewHandler(admission.Create, admission.Update, admission.Delete), layout: h.Layout, tree: h.Tree}
}

type guard struct {
	*admission.Handler
	layout Layout
	tree   *tree.Tree
}

func (g guard) Validate(ctx context.Context, a admission.Attributes, _ admission.ObjectInterfaces) error {
	if a.GetResource().GroupResource() != workspaces {
		return nil
	}
	// The request has no name if it is generated, or if a collection is deleted.
	ws, ok := a.GetOldObject().(metav1.Object)
	if !ok {
		ws, ok = a.GetObject().(metav1.Object)
	}
	cluster, _ := multicluster.ClusterFrom(ctx)
	parent := g.tree.Get(cluster)
	if !ok || parent == nil {
		return nil
	}
	switch path := parent.Path.Join(ws.GetName()); {
	case !g.layout.reserves(path):
	case a.GetOperation() == admission.Create:
		return admission.NewForbidden(a, fmt.Errorf("%s is reserved for home workspaces, which Arbor makes on first use; choose another name or parent", path))
	case cluster == tree.Root && !identity.IsAdmin(a.GetUserInfo(), cluster):
		return admission.NewForbidden(a, fmt.Errorf("%s holds the users' homes; only an administrator of the installation can change or delete it", path))
	}
	return nil
}
