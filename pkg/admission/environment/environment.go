// Package environment gives an Environment its owner, template and defaults, and
// holds it to its bounds. It runs after all of a tenant's mutating admission
// and before the validating, so both it and the tenant's policies judge what is stored.
package environment

import (
	"context"
	"fmt"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apiserver/pkg/authentication/user"
	"k8s.io/apiserver/pkg/endpoints/request"
	"k8s.io/utils/ptr"

	"arbor.dev/arbor/pkg/environment"
	"arbor.dev/arbor/pkg/identity"
	"arbor.dev/arbor/pkg/registry/environments"
	api "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
	"arbor.dev/arbor/staging/multicluster"
)

// Admission is what registry.Store.AdmitWith takes for Environments.
type Admission struct {
	Catalog *environments.Catalog
	// SyncCopies catches up with what other shards share.
	SyncCopies func(context.Context)
}

// Create admits a new Environment.
func (a *Admission) Create(ctx context.Context, env *api.Environment) error {
	creator, ok := request.UserFrom(ctx)
	if !ok {
		return apierrors.NewUnauthorized("an Environment needs an authenticated creator")
	}
	cluster, _ := multicluster.ClusterFrom(ctx)
	env.Status.Owner = ownerOf(creator, cluster)
	if err := a.admit(ctx, env, nil); err != nil {
		return err
	}
	choose(ctx, env.Spec.TemplateRef)
	return nil
}

// Update admits a change. Stopping reads nothing, so nothing can make it fail.
func (a *Admission) Update(ctx context.Context, env, old *api.Environment) error {
	// An update that met a conflict comes here again.
	choose(ctx, nil)
	if environment.Exempt(env, old) {
		return nil
	}
	if err := a.admit(ctx, env, old); err != nil {
		return err
	}
	if !ptr.Equal(env.Spec.TemplateRef, old.Spec.TemplateRef) {
		choose(ctx, env.Spec.TemplateRef)
	}
	return nil
}

func (a *Admission) admit(ctx context.Context, env, old *api.Environment) error {
	a.SyncCopies(ctx)
	cluster, _ := multicluster.ClusterFrom(ctx)
	chain, err := a.Catalog.Chain(ctx, cluster, request.NamespaceValue(ctx))
	if err != nil {
		return err
	}
	if errs := chain.Admit(env, old); len(errs) > 0 {
		return apierrors.NewInvalid(api.Kind("Environment"), env.Name, errs)
	}
	return nil
}

// ownerOf keeps a workspace's admin, who may impersonate anyone there, from
// getting a pod into that person's namespace on the compute cluster.
func ownerOf(creator user.Info, cluster logicalcluster.Name) api.Owner {
	owner := api.Owner{Name: creator.GetName(), UID: creator.GetUID(), GlobalName: identity.GlobalName(creator)}
	if _, confined := creator.GetExtra()[identity.ScopesKey]; confined {
		if owner.UID = ""; !identity.IsServiceAccount(creator) {
			owner.GlobalName = fmt.Sprintf("system:kcp:impersonated:%s:%s", cluster, owner.Name)
		}
	}
	return owner
}
