package registry

import (
	"context"
	"reflect"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation/field"
	genericregistry "k8s.io/apiserver/pkg/registry/generic/registry"
	"k8s.io/apiserver/pkg/registry/rest"
	"sigs.k8s.io/structured-merge-diff/v6/fieldpath"
)

// statusStrategy updates the status and nothing else.
type statusStrategy[T Object] struct{ serverStrategy[T] }

func (s statusStrategy[T]) beginUpdate(ctx context.Context, obj, old runtime.Object, _ *metav1.UpdateOptions) (genericregistry.FinishFunc, error) {
	sent, kept := obj.(T), old.DeepCopyObject().(T)
	s.kind.Status.Copy(kept, sent)
	kept.SetManagedFields(sent.GetManagedFields())
	if s.kind.Status.WritesMetadata {
		*objectMeta(kept) = *objectMeta(sent)
		stamp(ctx, kept)
	}
	reflect.ValueOf(sent).Elem().Set(reflect.ValueOf(kept).Elem())
	if s.kind.Status.Admit == nil {
		return finish, nil
	}
	return finish, s.kind.Status.Admit(ctx, sent, old.(T))
}

func objectMeta(obj runtime.Object) *metav1.ObjectMeta {
	return obj.(metav1.ObjectMetaAccessor).GetObjectMeta().(*metav1.ObjectMeta)
}

func (s statusStrategy[T]) ValidateUpdate(ctx context.Context, obj, old runtime.Object) field.ErrorList {
	errs := s.validateFinalizers(obj.(T))
	if s.kind.Status.Validate != nil {
		errs = append(errs, s.kind.Status.Validate(ctx, obj.(T), old.(T))...)
	}
	return errs
}

func (s statusStrategy[T]) GetResetFields() map[fieldpath.APIVersion]*fieldpath.Set {
	if s.kind.Status.WritesMetadata {
		return s.resetFields("spec")
	}
	return s.resetFields("metadata", "spec")
}

// Subresource serves get, update and patch of a part of an object, by its
// store's update strategy.
type Subresource struct {
	Store *genericregistry.Store
}

var (
	_ rest.Patcher             = Subresource{}
	_ rest.ResetFieldsStrategy = Subresource{}
	_ rest.TableConvertor      = Subresource{}
)

// New implements rest.Storage.
func (s Subresource) New() runtime.Object { return s.Store.New() }

// Destroy implements rest.Storage.
func (Subresource) Destroy() {}

// Get implements rest.Getter.
func (s Subresource) Get(ctx context.Context, name string, options *metav1.GetOptions) (runtime.Object, error) {
	return s.Store.Get(ctx, name, options)
}

// Update implements rest.Updater. It never creates.
func (s Subresource) Update(ctx context.Context, name string, update rest.UpdatedObjectInfo, validateCreate rest.ValidateObjectFunc,
	validateUpdate rest.ValidateObjectUpdateFunc, _ bool, options *metav1.UpdateOptions) (runtime.Object, bool, error) {
	return s.Store.Update(ctx, name, update, validateCreate, validateUpdate, false, options)
}

// GetResetFields implements rest.ResetFieldsStrategy.
func (s Subresource) GetResetFields() map[fieldpath.APIVersion]*fieldpath.Set {
	return s.Store.GetResetFields()
}

// ConvertToTable implements rest.TableConvertor.
func (s Subresource) ConvertToTable(ctx context.Context, obj, options runtime.Object) (*metav1.Table, error) {
	return s.Store.ConvertToTable(ctx, obj, options)
}
