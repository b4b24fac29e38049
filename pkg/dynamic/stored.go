package dynamic

import (
	"context"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"k8s.io/apiserver/pkg/registry/generic"
	genericregistry "k8s.io/apiserver/pkg/registry/generic/registry"
	"k8s.io/apiserver/pkg/registry/rest"

	"arbor.dev/arbor/pkg/apiset"
	"arbor.dev/arbor/pkg/dynamic/codec"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/store"
)

// Stored describes the definition's objects to whatever works on them as they
// are stored. That takes no schema and no conversion webhook, so nothing that a
// tenant has broken can hold up a deletion.
func (d *Definition) Stored(backend *store.Backend) apiset.Resource {
	return apiset.Resource{
		Location: d.Location, Kind: d.Names.Kind, Namespaced: d.Namespaced,
		Objects: storedObjects{backend: backend, location: d.Location, namespaced: d.Namespaced},
	}
}

type storedObjects struct {
	backend    *store.Backend
	location   keyspace.Location
	namespaced bool
}

// Delete implements apiset.Objects.
func (o storedObjects) Delete(ctx context.Context, ref keyspace.Ref, options *metav1.DeleteOptions) error {
	objects, err := o.newStore()
	if err != nil {
		return err
	}
	if options == nil {
		options = &metav1.DeleteOptions{}
	}
	_, _, err = objects.Delete(ownRequest(ctx, o.location.GroupResource, ref), ref.Name, rest.ValidateAllObjectFunc, options)
	return err
}

// UpdateMetadata implements apiset.Objects.
func (o storedObjects) UpdateMetadata(ctx context.Context, ref keyspace.Ref, edit func(metav1.Object) error) error {
	objects, err := o.newStore()
	if err != nil {
		return err
	}
	update := rest.DefaultUpdatedObjectInfo(nil, func(_ context.Context, _, old runtime.Object) (runtime.Object, error) {
		obj := old.(*unstructured.Unstructured).DeepCopy()
		return obj, edit(obj)
	})
	_, _, err = objects.Update(ownRequest(ctx, o.location.GroupResource, ref), ref.Name, update, nil, nil, false, &metav1.UpdateOptions{})
	return err
}

// newStore costs a few allocations, which is less than keeping its result would.
func (o storedObjects) newStore() (*genericregistry.Store, error) {
	strategy := storedStrategy{ObjectTyper: codec.Typer, namespaced: o.namespaced}
	objects := &genericregistry.Store{
		// Stored objects bring their own kinds. This one is seen in bookmarks only.
		NewFunc: func() runtime.Object {
			return &unstructured.Unstructured{Object: map[string]any{"apiVersion": "meta.k8s.io/v1", "kind": "PartialObjectMetadata"}}
		},
		NewListFunc: func() runtime.Object {
			return &unstructured.UnstructuredList{Object: map[string]any{"apiVersion": "v1", "kind": "List"}}
		},
		DefaultQualifiedResource:  o.location.GroupResource,
		SingularQualifiedResource: o.location.GroupResource,
		UpdateStrategy:            strategy,
		DeleteStrategy:            strategy,
		TableConvertor:            rest.NewDefaultTableConvertor(o.location.GroupResource),
	}
	return objects, objects.CompleteWithOptions(&generic.StoreOptions{RESTOptions: o.backend.RESTOptions(o.location, codec.AsStored{}, nil)})
}

// storedStrategy adds nothing to the validation of metadata, which upstream does on each update.
type storedStrategy struct {
	runtime.ObjectTyper
	namespaced bool
}

func (s storedStrategy) NamespaceScoped() bool                                          { return s.namespaced }
func (storedStrategy) AllowCreateOnUpdate(context.Context) bool                         { return false }
func (storedStrategy) AllowUnconditionalUpdate(context.Context) bool                    { return false }
func (storedStrategy) PrepareForUpdate(context.Context, runtime.Object, runtime.Object) {}
func (storedStrategy) Canonicalize(runtime.Object)                                      {}

func (storedStrategy) ValidateUpdate(context.Context, runtime.Object, runtime.Object) field.ErrorList {
	return nil
}

func (storedStrategy) WarningsOnUpdate(context.Context, runtime.Object, runtime.Object) []string {
	return nil
}
