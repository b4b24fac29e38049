package core

import (
	"context"
	"slices"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation/field"
	genericregistry "k8s.io/apiserver/pkg/registry/generic/registry"
	"k8s.io/apiserver/pkg/registry/rest"
	"k8s.io/apiserver/pkg/storage"
	storageerrors "k8s.io/apiserver/pkg/storage/errors"
	"k8s.io/apiserver/pkg/util/dryrun"
	"k8s.io/utils/ptr"

	"arbor.dev/arbor/pkg/registry"
)

// namespaceVerbs is what namespaces take from the generic store. It leaves out
// deletecollection, which would go round their lifecycle.
type namespaceVerbs interface {
	rest.Storage
	rest.Scoper
	rest.Getter
	rest.Lister
	rest.Watcher
	rest.CreaterUpdater
	rest.ShortNamesProvider
	rest.SingularNameProvider
	rest.StorageVersionProvider
	rest.ResetFieldsStrategy
}

type namespaceREST struct {
	namespaceVerbs
	store *genericregistry.Store
}

// DeleteReturnsDeletedObject implements rest.MayReturnFullObjectDeleter.
func (namespaceREST) DeleteReturnsDeletedObject() bool { return true }

// Delete only marks a namespace as terminating. It goes when it has no
// finalizer left, in its spec or in its metadata.
func (r namespaceREST) Delete(ctx context.Context, name string, admit rest.ValidateObjectFunc, options *metav1.DeleteOptions) (runtime.Object, bool, error) {
	key, err := r.store.KeyFunc(ctx, name)
	if err != nil {
		return nil, false, err
	}
	var (
		ns       corev1.Namespace
		released bool
	)
	mark := storage.SimpleUpdate(func(obj runtime.Object) (runtime.Object, error) {
		stored := obj.(*corev1.Namespace)
		released = stored.DeletionTimestamp != nil && len(stored.Spec.Finalizers) == 0
		if stored.DeletionTimestamp != nil {
			return stored, nil
		}
		if err := admit(ctx, stored); err != nil {
			return nil, err
		}
		stored.DeletionTimestamp, stored.Status.Phase = ptr.To(metav1.Now()), corev1.NamespaceTerminating
		stored.Finalizers = withPropagation(stored.Finalizers, options)
		return stored, nil
	})
	preconditions := (*storage.Preconditions)(options.Preconditions)
	if err := r.store.Storage.GuaranteedUpdate(ctx, key, &ns, false, preconditions, mark, dryrun.IsDryRun(options.DryRun), nil); err != nil {
		return nil, false, storageerrors.InterpretDeleteError(err, r.store.DefaultQualifiedResource, name)
	}
	if !released {
		return &ns, false, nil
	}
	// A successor of the same name must not be taken for this one.
	options = options.DeepCopy()
	options.Preconditions = &metav1.Preconditions{UID: &ns.UID}
	return r.store.Delete(ctx, name, admit, options)
}

// withPropagation gives the finalizers that carry out a deletion's policy, if it states one.
func withPropagation(finalizers []string, options *metav1.DeleteOptions) []string {
	policy := ptr.Deref(options.PropagationPolicy, "")
	if orphan := options.OrphanDependents; orphan != nil { //nolint:staticcheck // Deprecated, but still sent.
		if policy = metav1.DeletePropagationForeground; *orphan {
			policy = metav1.DeletePropagationOrphan
		}
	}
	if policy == "" {
		return finalizers
	}
	finalizers = slices.DeleteFunc(finalizers, func(name string) bool {
		return name == metav1.FinalizerOrphanDependents || name == metav1.FinalizerDeleteDependents
	})
	switch policy {
	case metav1.DeletePropagationOrphan:
		return append(finalizers, metav1.FinalizerOrphanDependents)
	case metav1.DeletePropagationForeground:
		return append(finalizers, metav1.FinalizerDeleteDependents)
	}
	return finalizers
}

// finalizeVerbs is all that namespaces/finalize serves: a PUT.
type finalizeVerbs interface {
	rest.Storage
	rest.Updater
	rest.ResetFieldsStrategy
}

func newFinalizeREST(namespaces *genericregistry.Store) rest.Storage {
	store := *namespaces
	store.UpdateStrategy = finalizeStrategy{namespaces.UpdateStrategy}
	return struct{ finalizeVerbs }{registry.Subresource{Store: &store}}
}

// finalizeStrategy is an ordinary update that may change spec.finalizers too.
type finalizeStrategy struct{ rest.RESTUpdateStrategy }

func (finalizeStrategy) PrepareForUpdate(context.Context, runtime.Object, runtime.Object) {}

func (finalizeStrategy) ValidateUpdate(_ context.Context, obj, _ runtime.Object) field.ErrorList {
	ns := obj.(*corev1.Namespace)
	errs := registry.ValidateFinalizerDomains(ns)
	for i, name := range ns.Spec.Finalizers {
		errs = append(errs, validateSpecFinalizer(name, specFinalizersPath.Index(i))...)
	}
	return errs
}
