package sharing

import (
	"context"
	"errors"
	"slices"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"arbor.dev/arbor/pkg/apiset"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/purge"
	"arbor.dev/arbor/pkg/registry/apis"
	apisv1alpha2 "arbor.dev/arbor/sdk/apis/apis/v1alpha2"
	"arbor.dev/arbor/sdk/apis/conditions"
)

var errMoved = errors.New("the binding has changed since it was read")

// Settle brings a binding's status up to date. Any number of calls may run at once.
func (s *Service) Settle(ctx context.Context, ref keyspace.Ref) error {
	for {
		ws, b, err := s.current(ctx, ref)
		if b == nil || b.DeletionTimestamp != nil {
			return err
		}
		next, err := s.next(ctx, ref.Cluster, ws, b)
		if err != nil || equality.Semantic.DeepEqual(next, b.Status) {
			return err
		}
		if err := s.retain(ctx, exportOf(b.Binding).Cluster, next.BoundResources); err != nil {
			return err
		}
		// The next round reads the workspace anew, which retains the schemas again.
		if err := s.update(ctx, ref, b, func(obj *apis.Binding) { obj.Status = next }); err != nil {
			return err
		}
	}
}

// current returns a binding, or nil, and a workspace that has all that was written before it.
func (s *Service) current(ctx context.Context, ref keyspace.Ref) (*workspace, *bound, error) {
	for {
		seen := s.Backend.Feed().Revision()
		ws, err := s.workspace(ctx, ref.Cluster)
		if err != nil {
			return nil, nil, err
		}
		b := ws.binding(ref.Name)
		if b == nil || b.revision <= seen {
			return ws, b, nil
		}
		if err := s.Backend.Feed().WaitFor(ctx, b.revision); err != nil {
			return nil, nil, err
		}
	}
}

func (s *Service) next(ctx context.Context, cluster logicalcluster.Name, ws *workspace, b *bound) (status, error) {
	o, err := s.offer(ctx, exportOf(b.Binding))
	if err == nil {
		err = s.ration(ctx, cluster, o)
	}
	if err != nil {
		return status{}, err
	}
	crdNames, err := s.CRDNames(ctx, cluster)
	if err != nil {
		return status{}, err
	}
	return plan(b, o, takenFrom(b, ws, crdNames)), nil
}

// update edits a binding if it is still as it was read. Either way the caches are current afterwards.
func (s *Service) update(ctx context.Context, ref keyspace.Ref, read *bound, edit func(*apis.Binding)) error {
	_, err := s.Stores.Bindings.Update(ctx, ref, func(obj *apis.Binding) error {
		if obj.ResourceVersion != read.ResourceVersion {
			return errMoved
		}
		edit(obj)
		return nil
	})
	if errors.Is(err, errMoved) || apierrors.IsNotFound(err) {
		return s.Backend.Feed().Sync(ctx)
	}
	return err
}

// Finalize deletes the objects of a binding that is being deleted, and lets it go
// when none is left. The fence keeps new ones out. It must not run twice at once
// for one binding, or it could sweep the objects of a successor.
func (s *Service) Finalize(ctx context.Context, ref keyspace.Ref) error {
	_, b, err := s.current(ctx, ref)
	if b == nil || b.DeletionTimestamp == nil {
		return err
	}
	var remaining purge.Remaining
	// Once the finalizer is off, another's removal can end the binding at any moment.
	if slices.Contains(b.Finalizers, apisv1alpha2.APIBindingFinalizer) {
		resources := make([]apiset.Resource, len(b.definitions))
		for i, d := range b.definitions {
			resources[i] = d.Stored(s.Backend)
		}
		if remaining, err = purge.Sweep(ctx, s.Backend, purge.Target{Cluster: ref.Cluster, Resources: resources}); err != nil {
			return err
		}
	}
	return s.update(ctx, ref, b, func(obj *apis.Binding) {
		obj.Status.ReservedNames = nil
		if !remaining.Empty() {
			obj.Status.Conditions.MarkFalse(apisv1alpha2.BindingResourceDeleteSuccess, apisv1alpha2.ResourceFinalizersRemainReason,
				conditions.ConditionSeverityInfo, remaining.String())
			return
		}
		obj.Status.Conditions.MarkTrue(apisv1alpha2.BindingResourceDeleteSuccess)
		obj.Finalizers = slices.DeleteFunc(obj.Finalizers, func(f string) bool { return f == apisv1alpha2.APIBindingFinalizer })
	})
}
