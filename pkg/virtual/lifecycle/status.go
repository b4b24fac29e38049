package lifecycle

import (
	"context"
	"fmt"
	"slices"

	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	genericregistry "k8s.io/apiserver/pkg/registry/generic/registry"
)

// duty is one initializer or terminator.
type duty struct {
	*Stage
	name string
}

type dutyKey struct{}

func (d duty) awaitedBy(lc *logicalCluster) bool { return d.waits(lc, d.name) }

// ruleStatusUpdates puts a duty's rule in the place of the ordinary one, for the
// requests that have a duty. It runs on the result of any verb and patch type,
// against the object that the write replaces.
func ruleStatusUpdates(status *genericregistry.Store) {
	ordinary := status.BeginUpdate
	status.BeginUpdate = func(ctx context.Context, obj, old runtime.Object, options *metav1.UpdateOptions) (genericregistry.FinishFunc, error) {
		d, onDuty := ctx.Value(dutyKey{}).(duty)
		if !onDuty {
			return ordinary(ctx, obj, old, options)
		}
		sent := obj.(*logicalCluster)
		allowed, err := d.admit(sent, old.(*logicalCluster))
		if err == nil {
			*sent = *allowed
		}
		return func(context.Context, bool) {}, err
	}
}

// admit returns what to store, which is made from old and never from what was sent.
func (d duty) admit(sent, old *logicalCluster) (*logicalCluster, error) {
	if !d.awaitedBy(old) {
		return nil, apierrors.NewForbidden(logicalClusters, old.Name, d.notWaiting())
	}
	allowed := old.DeepCopy()
	all, before := d.names(old)
	_, after := d.names(sent)
	done := !slices.Contains(after, d.name)
	if done {
		d.strike(allowed, d.name)
	}
	if sameContent(sent, allowed) {
		allowed.ManagedFields = sent.ManagedFields
		return allowed, nil
	}
	// A patch without a resource version may rest on a list from before another controller finished.
	finished := func(name string) bool { return slices.Contains(all, name) && !slices.Contains(before, name) }
	if done && slices.ContainsFunc(after, finished) {
		return nil, apierrors.NewConflict(logicalClusters, old.Name, fmt.Errorf("another %s has finished meanwhile; read the object again", d.noun))
	}
	return nil, apierrors.NewForbidden(logicalClusters, old.Name, d.onlyStrikes())
}

func sameContent(a, b *logicalCluster) bool {
	content := func(lc *logicalCluster) logicalCluster {
		return logicalCluster{
			ObjectMeta: metav1.ObjectMeta{Labels: lc.Labels, Annotations: lc.Annotations, Finalizers: lc.Finalizers, OwnerReferences: lc.OwnerReferences},
			Spec:       lc.Spec,
			Status:     lc.Status,
		}
	}
	return equality.Semantic.DeepEqual(content(a), content(b))
}

func (d duty) notWaiting() error {
	return fmt.Errorf("the workspace is not waiting for the %s %q, or is not on this shard", d.noun, d.name)
}

func (d duty) onlyStrikes() error {
	return fmt.Errorf("the %s %q can only remove its own name from status.%ss, through the status subresource", d.noun, d.name, d.noun)
}
