package logicalcluster

import (
	"context"
	"slices"

	corev1 "k8s.io/api/core/v1"

	"arbor.dev/arbor/pkg/admission/owned"
	"arbor.dev/arbor/pkg/apiset"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/purge"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/sdk/apis/conditions"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

// The reasons why WorkspaceContentDeleted is false.
const (
	reasonTerminators = "TerminatorExists"
	reasonChildren    = "ChildrenRemain"
	reasonFinalizers  = "SomeFinalizersRemain"
)

var workspaces = keyspace.Location{GroupResource: tenancyv1alpha1.Resource("workspaces")}

// terminate leaves the workspace whole until its terminators are done. From
// the phase Deleting on, nothing more can be created in it.
func (j job) terminate(ctx context.Context) error {
	return j.update(ctx, func(lc *corev1alpha1.LogicalCluster) {
		status := &lc.Status
		if len(status.Terminators) == 0 || status.Phase == corev1alpha1.LogicalClusterPhaseScheduling {
			status.Phase, status.Terminators = corev1alpha1.LogicalClusterPhaseDeleting, nil
			status.Conditions.Remove(tenancyv1alpha1.WorkspaceContentDeleted)
			return
		}
		status.Phase = corev1alpha1.LogicalClusterPhaseTerminating
		status.Conditions.MarkFalse(tenancyv1alpha1.WorkspaceContentDeleted, reasonTerminators,
			conditions.ConditionSeverityInfo, "waiting for terminators: "+join(status.Terminators))
	})
}

// wait says what a deletion is waiting for.
type wait struct{ reason, message string }

// empty deletes the content in stages, each of which may have to wait. Children
// go first, since their terminators may depend on types and roles that are here.
// What lets the owner in to clear a finalizer goes last.
func (j job) empty(ctx context.Context) error {
	resources, err := j.APIs.Resources(ctx, j.name)
	if err != nil {
		return err
	}
	var children, ordinary, sustaining []apiset.Resource
	for _, resource := range resources {
		switch {
		case resource.Location == j.Clusters.Location:
		case resource.Location == workspaces:
			children = append(children, resource)
		case resource.Sustaining:
			sustaining = append(sustaining, resource)
		default:
			ordinary = append(ordinary, resource)
		}
	}
	stages := []func() (*wait, error){
		func() (*wait, error) { return j.deleteChildren(ctx, children) },
		func() (*wait, error) { return j.removeUndefined(ctx, resources) },
		func() (*wait, error) { return j.sweep(ctx, purge.Target{Resources: ordinary}) },
		func() (*wait, error) { return j.finalizeNamespaces(ctx) },
		func() (*wait, error) { return j.sweep(ctx, purge.Target{Resources: sustaining, HeldOnly: true}) },
		j.awaitOwnFinalizers,
		func() (*wait, error) { return j.sweep(ctx, purge.Target{Resources: sustaining}) },
	}
	for _, stage := range stages {
		if waiting, err := stage(); err != nil {
			return err
		} else if waiting != nil {
			return j.update(ctx, func(lc *corev1alpha1.LogicalCluster) {
				lc.Status.Conditions.MarkFalse(tenancyv1alpha1.WorkspaceContentDeleted, waiting.reason, conditions.ConditionSeverityInfo, waiting.message)
			})
		}
	}
	return j.update(ctx, func(lc *corev1alpha1.LogicalCluster) { owned.Release(&lc.ObjectMeta) })
}

func (j job) sweep(ctx context.Context, target purge.Target) (*wait, error) {
	target.Cluster = j.name
	remaining, err := purge.Sweep(ctx, j.Backend, target)
	if err != nil || remaining.Empty() {
		return nil, err
	}
	return &wait{reasonFinalizers, remaining.String()}, nil
}

// deleteChildren sweeps once, and from then on only looks for a child to wait for.
func (j job) deleteChildren(ctx context.Context, children []apiset.Resource) (*wait, error) {
	if remain, err := j.awaitLastChild(ctx); err != nil || !remain {
		return nil, err
	}
	if c := j.lc.Status.Conditions.Get(tenancyv1alpha1.WorkspaceContentDeleted); c == nil || c.Reason != reasonChildren {
		if err := j.deleteDisowned(ctx); err != nil {
			return nil, err
		}
		if waiting, err := j.sweep(ctx, purge.Target{Resources: children}); waiting == nil {
			return nil, err
		}
	}
	return &wait{reasonChildren, "waiting for child workspaces to be deleted; `kubectl get workspaces` inside lists them"}, nil
}

// awaitLastChild reports whether children remain. Of those, only the one that is swept
// last wakes the cluster again: looking at all whenever one goes would take quadratic time.
func (j job) awaitLastChild(ctx context.Context) (bool, error) {
	for {
		j.awaited.Delete(j.name)
		var last *keyspace.Key
		err := j.Backend.ScanKeys(ctx, []string{workspaces.PrefixIn(j.name, "")}, func(entry store.Entry) error {
			last = &entry.Key
			return nil
		})
		if err != nil || last == nil {
			return false, err
		}
		j.awaited.Store(j.name, last.Name)
		if _, exists, err := j.Backend.Get(ctx, *last); err != nil || exists {
			return exists, err
		}
	}
}

// finalizeNamespaces honours the finalizers that namespaces have in their spec.
// Kubernetes' own stands for content, which is gone by now.
func (j job) finalizeNamespaces(ctx context.Context) (*wait, error) {
	var namespaces []*corev1.Namespace
	err := j.Namespaces.EachIn(ctx, j.name, func(_ keyspace.Ref, namespace *corev1.Namespace) { namespaces = append(namespaces, namespace) })
	if err != nil {
		return nil, err
	}
	remaining := purge.Remaining{Resources: purge.Tally{}, Finalizers: purge.Tally{}}
	for _, namespace := range namespaces {
		foreign := slices.DeleteFunc(namespace.Spec.Finalizers, func(f corev1.FinalizerName) bool { return f == corev1.FinalizerKubernetes })
		if len(foreign) == 0 {
			continue
		}
		if namespace.DeletionTimestamp == nil {
			if err := j.Namespaces.Delete(ctx, keyspace.Ref{Cluster: j.name, Name: namespace.Name}, nil); err != nil {
				return nil, err
			}
		}
		remaining.Resources["namespaces"]++
		for _, finalizer := range foreign {
			remaining.Finalizers[string(finalizer)]++
		}
	}
	if remaining.Empty() {
		return nil, nil
	}
	return &wait{reasonFinalizers, remaining.String()}, nil
}

func (j job) awaitOwnFinalizers() (*wait, error) {
	meta := j.lc.ObjectMeta.DeepCopy()
	if owned.Release(meta); len(meta.Finalizers) == 0 {
		return nil, nil
	}
	return &wait{reasonFinalizers, "waiting for finalizers on the LogicalCluster: " + join(meta.Finalizers)}, nil
}
