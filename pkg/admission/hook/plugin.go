package hook

import (
	"context"
	"fmt"

	"github.com/kcp-dev/logicalcluster/v3"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apiserver/pkg/admission"
	"k8s.io/apiserver/pkg/authorization/authorizer"

	"arbor.dev/arbor/pkg/registry/admissionregistration"
	"arbor.dev/arbor/staging/multicluster"
)

// A Dispatcher applies one sort of a set's hooks to a request. It does not
// assume that the two belong to the same workspace.
type Dispatcher interface {
	Mutate(ctx context.Context, set *Set, request *Request) error
	Validate(ctx context.Context, set *Set, request *Request) error
}

// Plugin holds each write to the hooks of the workspace that it is made in, and
// a write of a bound resource to those of its provider after them.
type Plugin struct {
	Source *Source
	// Dispatchers run in this order, in both phases.
	Dispatchers []Dispatcher
	// Namespace reads a namespace, and fails with NotFound if there is none.
	Namespace func(ctx context.Context, cluster logicalcluster.Name, name string) (*corev1.Namespace, error)
	// Authorizer answers for the cluster in the context.
	Authorizer authorizer.UnconditionalAuthorizer
	// Doomed reports whether a workspace is being deleted. Its hooks then lapse, so
	// that none can keep a terminator or the owner of a finalizer from finishing.
	Doomed func(logicalcluster.Name) bool
	// Provider, if set, returns the workspace that exports a resource to a cluster, or "".
	Provider func(ctx context.Context, cluster logicalcluster.Name, resource schema.GroupResource) (logicalcluster.Name, error)
}

var (
	_ admission.MutationInterface   = &Plugin{}
	_ admission.ValidationInterface = &Plugin{}
)

// Handles implements admission.Interface.
func (*Plugin) Handles(admission.Operation) bool { return true }

// Admit implements admission.MutationInterface. It makes the second round
// itself, for the hooks that asked to see later changes.
func (p *Plugin) Admit(ctx context.Context, a admission.Attributes, o admission.ObjectInterfaces) error {
	sets, request, err := p.prepare(ctx, a, o)
	if len(sets) == 0 {
		return err
	}
	// A webhook that serves many workspaces tells them apart by this annotation.
	if obj, ok := a.GetObject().(metav1.Object); ok {
		multicluster.Stamp(obj, request.Cluster)
	}
	rounds := a.GetReinvocationContext()
	for {
		for _, set := range sets {
			for _, dispatcher := range p.Dispatchers {
				if err := dispatcher.Mutate(ctx, set, request); err != nil {
					return err
				}
			}
		}
		if rounds.IsReinvoke() || !rounds.ShouldReinvoke() {
			return nil
		}
		rounds.SetIsReinvoke()
	}
}

// Validate implements admission.ValidationInterface.
func (p *Plugin) Validate(ctx context.Context, a admission.Attributes, o admission.ObjectInterfaces) error {
	sets, request, err := p.prepare(ctx, a, o)
	if len(sets) == 0 {
		return err
	}
	for _, set := range sets {
		for _, dispatcher := range p.Dispatchers {
			if err := dispatcher.Validate(ctx, set, request); err != nil {
				return err
			}
		}
	}
	return nil
}

// prepare returns no set if there is nothing to apply, or an error.
func (p *Plugin) prepare(ctx context.Context, a admission.Attributes, o admission.ObjectInterfaces) ([]*Set, *Request, error) {
	if admissionregistration.Exempt(a.GetResource().GroupResource(), a.GetSubresource()) {
		return nil, nil, nil
	}
	cluster, ok := multicluster.ClusterFrom(ctx)
	if !ok {
		return nil, nil, admission.NewForbidden(a, multicluster.ErrNoCluster)
	}
	sets, err := p.sets(ctx, cluster, a.GetResource().GroupResource())
	switch {
	case err != nil:
		return nil, nil, apierrors.NewInternalError(fmt.Errorf("reading the workspace's admission policies and webhooks: %w", err))
	case len(sets) == 0:
		return nil, nil, nil
	}
	return sets, p.newRequest(ctx, cluster, a, o), nil
}

func (p *Plugin) sets(ctx context.Context, cluster logicalcluster.Name, resource schema.GroupResource) (sets []*Set, err error) {
	var owners []logicalcluster.Name
	if !p.Doomed(cluster) {
		owners = append(owners, cluster)
	}
	if p.Provider != nil {
		provider, err := p.Provider(ctx, cluster, resource)
		if err != nil {
			return nil, err
		}
		if !provider.Empty() && provider != cluster {
			owners = append(owners, provider)
		}
	}
	for _, owner := range owners {
		set, err := p.Source.Get(ctx, owner)
		if err != nil {
			return nil, err
		}
		if set != nil {
			sets = append(sets, set)
		}
	}
	return sets, nil
}
