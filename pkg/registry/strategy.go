package registry

import (
	"context"

	apivalidation "k8s.io/apimachinery/pkg/api/validation"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation/field"
	genericregistry "k8s.io/apiserver/pkg/registry/generic/registry"
	"k8s.io/apiserver/pkg/registry/rest"
	"k8s.io/apiserver/pkg/storage/names"
	"sigs.k8s.io/structured-merge-diff/v6/fieldpath"

	"arbor.dev/arbor/staging/multicluster"
)

var metadataPath = field.NewPath("metadata")

// strategy is how requests for the resource itself create, update and delete.
type strategy[T Object] struct {
	runtime.ObjectTyper
	names.NameGenerator
	kind *Kind[T]
}

func (s strategy[T]) NamespaceScoped() bool                         { return s.kind.Namespaced }
func (s strategy[T]) AllowCreateOnUpdate(context.Context) bool      { return s.kind.CreateOnUpdate }
func (s strategy[T]) AllowUnconditionalUpdate(context.Context) bool { return !s.kind.RequireVersion }
func (s strategy[T]) Canonicalize(runtime.Object)                   {}

func finish(context.Context, bool) {}

// stamp is for dry runs and for validating admission, which see the object before storage does.
func stamp(ctx context.Context, obj metav1.Object) {
	if cluster, ok := multicluster.ClusterFrom(ctx); ok {
		multicluster.Stamp(obj, cluster)
	}
}

func (s strategy[T]) beginCreate(ctx context.Context, obj runtime.Object, _ *metav1.CreateOptions) (genericregistry.FinishFunc, error) {
	if s.kind.Status != nil {
		s.kind.Status.Copy(obj.(T), s.kind.New())
	}
	stamp(ctx, obj.(T))
	if s.kind.Admit == nil {
		return finish, nil
	}
	return finish, s.kind.Admit(ctx, obj.(T))
}

func (s strategy[T]) beginUpdate(ctx context.Context, obj, old runtime.Object, _ *metav1.UpdateOptions) (genericregistry.FinishFunc, error) {
	// Whether an object states its kind depends on how it was decoded, and must not count as a change.
	obj.GetObjectKind().SetGroupVersionKind(old.GetObjectKind().GroupVersionKind())
	if s.kind.Status != nil {
		s.kind.Status.Copy(obj.(T), old.(T))
	}
	stamp(ctx, obj.(T))
	if s.kind.AdmitUpdate == nil {
		return finish, nil
	}
	return finish, s.kind.AdmitUpdate(ctx, obj.(T), old.(T))
}

func (s strategy[T]) PrepareForCreate(ctx context.Context, obj runtime.Object) {
	if s.kind.SpecChanged != nil {
		obj.(T).SetGeneration(1)
	}
	if s.kind.PrepareCreate != nil {
		s.kind.PrepareCreate(ctx, obj.(T))
	}
}

func (s strategy[T]) PrepareForUpdate(ctx context.Context, obj, old runtime.Object) {
	if s.kind.PrepareUpdate != nil {
		s.kind.PrepareUpdate(ctx, obj.(T), old.(T))
	}
	s.countGeneration(obj.(T), old.(T))
}

func (s strategy[T]) countGeneration(obj, old T) {
	if s.kind.SpecChanged != nil && s.kind.SpecChanged(obj, old) {
		obj.SetGeneration(old.GetGeneration() + 1)
	}
}

func (s strategy[T]) validate(ctx context.Context, obj T) field.ErrorList {
	validateName := s.kind.ValidateName
	if validateName == nil {
		validateName = apivalidation.NameIsDNSSubdomain
	}
	errs := apivalidation.ValidateObjectMetaAccessor(obj, s.kind.Namespaced, validateName, metadataPath)
	errs = append(errs, s.validateFinalizers(obj)...)
	if s.kind.Validate != nil {
		errs = append(errs, s.kind.Validate(ctx, obj)...)
	}
	return errs
}

func (s strategy[T]) validateFinalizers(obj T) field.ErrorList {
	if !s.kind.QualifiedFinalizers {
		return nil
	}
	return ValidateFinalizerDomains(obj)
}

func (s strategy[T]) Validate(ctx context.Context, obj runtime.Object) field.ErrorList {
	errs := s.validate(ctx, obj.(T))
	if s.kind.ValidateCreate != nil {
		errs = append(errs, s.kind.ValidateCreate(ctx, obj.(T))...)
	}
	return errs
}

// ValidateUpdate leaves the metadata to upstream, which validates it on each update.
func (s strategy[T]) ValidateUpdate(ctx context.Context, obj, old runtime.Object) field.ErrorList {
	errs := s.validateFinalizers(obj.(T))
	if s.kind.Validate != nil {
		errs = append(errs, s.kind.Validate(ctx, obj.(T))...)
	}
	if s.kind.ValidateUpdate != nil {
		errs = append(errs, s.kind.ValidateUpdate(ctx, obj.(T), old.(T))...)
	}
	return errs
}

func (s strategy[T]) WarningsOnCreate(ctx context.Context, obj runtime.Object) []string {
	if s.kind.Warnings == nil {
		return nil
	}
	return s.kind.Warnings(ctx, obj.(T))
}

func (s strategy[T]) WarningsOnUpdate(ctx context.Context, obj, old runtime.Object) []string {
	if s.kind.UpdateWarnings != nil {
		return s.kind.UpdateWarnings(ctx, obj.(T), old.(T))
	}
	return s.WarningsOnCreate(ctx, obj)
}

func (s strategy[T]) DefaultGarbageCollectionPolicy(context.Context) rest.GarbageCollectionPolicy {
	if s.kind.OwnsNothing {
		return rest.Unsupported
	}
	return rest.DeleteDependents
}

func (s strategy[T]) GetResetFields() map[fieldpath.APIVersion]*fieldpath.Set {
	if s.kind.Status == nil {
		return nil
	}
	return s.resetFields("status")
}

func (s strategy[T]) resetFields(topLevel ...string) map[fieldpath.APIVersion]*fieldpath.Set {
	set := fieldpath.NewSet()
	for _, name := range topLevel {
		set.Insert(fieldpath.MakePathOrDie(name))
	}
	return map[fieldpath.APIVersion]*fieldpath.Set{fieldpath.APIVersion(s.kind.Resource.GroupVersion().String()): set}
}

// serverStrategy is how the server itself updates: it may change any field, spec
// and status in one write.
type serverStrategy[T Object] struct{ strategy[T] }

func (serverStrategy[T]) AllowCreateOnUpdate(context.Context) bool { return false }

func (s serverStrategy[T]) PrepareForUpdate(_ context.Context, obj, old runtime.Object) {
	s.countGeneration(obj.(T), old.(T))
}

func (serverStrategy[T]) ValidateUpdate(context.Context, runtime.Object, runtime.Object) field.ErrorList {
	return nil
}

func (serverStrategy[T]) WarningsOnUpdate(context.Context, runtime.Object, runtime.Object) []string {
	return nil
}
