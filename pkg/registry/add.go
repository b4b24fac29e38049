package registry

import (
	"context"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apiserver/pkg/registry/generic"
	genericregistry "k8s.io/apiserver/pkg/registry/generic/registry"
	"k8s.io/apiserver/pkg/registry/rest"
	"k8s.io/apiserver/pkg/storage/names"

	"arbor.dev/arbor/pkg/apiset"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/memory"
	"arbor.dev/arbor/pkg/visibility"
)

// REST is the storage that serves a kind's resource. A kind that needs more
// embeds it, and serves that in its place.
type REST struct {
	*genericregistry.Store
	shortNames []string
	categories []string
}

// ShortNames implements rest.ShortNamesProvider.
func (r *REST) ShortNames() []string { return r.shortNames }

// Categories implements rest.CategoriesProvider.
func (r *REST) Categories() []string { return r.categories }

// Create implements rest.Creater. Like Update, it runs on a new goroutine.
func (r *REST) Create(ctx context.Context, obj runtime.Object, validate rest.ValidateObjectFunc, options *metav1.CreateOptions) (runtime.Object, error) {
	memory.GrowStack()
	return r.Store.Create(ctx, obj, validate, options)
}

// Update implements rest.Updater.
func (r *REST) Update(ctx context.Context, name string, update rest.UpdatedObjectInfo, validateCreate rest.ValidateObjectFunc,
	validateUpdate rest.ValidateObjectUpdateFunc, mayCreate bool, options *metav1.UpdateOptions) (runtime.Object, bool, error) {
	memory.GrowStack()
	return r.Store.Update(ctx, name, update, validateCreate, validateUpdate, mayCreate, options)
}

// Add registers a kind and serves it, with its status subresource if it has one.
func Add[T Object](r *Registry, kind Kind[T]) (*Store[T], error) {
	version, resource := kind.Resource.GroupVersion(), kind.Resource.GroupResource()
	name := reflect.TypeFor[T]().Elem().Name()
	r.AddTypes(version, kind.New(), kind.NewList())
	if kind.Default != nil {
		r.Scheme.AddTypeDefaultingFunc(kind.New(), func(obj any) { kind.Default(obj.(T)) })
	}
	if err := r.Scheme.AddFieldLabelConversionFunc(version.WithKind(name), kind.checkSelectable); err != nil {
		return nil, err
	}

	requests := kind.newStore(r.Scheme)
	requests.SingularQualifiedResource = version.WithResource(strings.ToLower(name)).GroupResource()
	location := keyspace.Location{GroupResource: resource}
	err := requests.CompleteWithOptions(&generic.StoreOptions{
		RESTOptions: r.Backend.RESTOptions(location, r.StorageCodec(version, kind.New()), version),
		AttrFunc:    kind.attributes,
	})
	if err != nil {
		return nil, err
	}

	own := serverStrategy[T]{requests.CreateStrategy.(strategy[T])}
	server := *requests
	server.BeginCreate, server.BeginUpdate, server.UpdateStrategy = nil, nil, own
	requests.Storage.Storage = visibility.Storage(requests.Storage.Storage)
	s := &Store[T]{
		REST:     &REST{Store: requests, shortNames: kind.ShortNames, categories: kind.Categories},
		Location: location,
		server:   &server,
		deleter:  &server,
		kind:     &kind,
		backend:  r.Backend,
	}
	r.Serve(version, resource.Resource, s.REST)
	r.AddResource(apiset.Resource{Location: location, Kind: name, Namespaced: kind.Namespaced, Sustaining: kind.Sustaining, Objects: s})

	if kind.Status != nil {
		status, strategy := *requests, statusStrategy[T]{own}
		status.BeginUpdate, status.UpdateStrategy, status.ResetFieldsStrategy = strategy.beginUpdate, strategy, strategy
		s.Status = &Subresource{Store: &status}
		r.Serve(version, resource.Resource+"/status", s.Status)
	}
	return s, nil
}

func (k *Kind[T]) newStore(typer runtime.ObjectTyper) *genericregistry.Store {
	s := strategy[T]{ObjectTyper: typer, NameGenerator: names.SimpleNameGenerator, kind: k}
	store := &genericregistry.Store{
		NewFunc:                  func() runtime.Object { return k.New() },
		NewListFunc:              k.NewList,
		DefaultQualifiedResource: k.Resource.GroupResource(),
		BeginCreate:              s.beginCreate,
		BeginUpdate:              s.beginUpdate,
		CreateStrategy:           s,
		UpdateStrategy:           s,
		DeleteStrategy:           s,
		ResetFieldsStrategy:      s,
		ReturnDeletedObject:      k.ReturnDeleted,
		TableConvertor:           Table[T](k.Columns),
	}
	if k.Columns == nil {
		store.TableConvertor = Table[T]{NameColumn[T](), AgeColumn[T]()}
	}
	if k.TTL > 0 {
		store.TTLFunc = func(runtime.Object, uint64, bool) (uint64, error) { return uint64(max(k.TTL.Seconds(), 1)), nil }
	}
	return store
}

func (k *Kind[T]) selectable(obj T) fields.Set {
	set := fields.Set{}
	if k.Fields != nil {
		set = k.Fields(obj)
	}
	set["metadata.name"], set["metadata.namespace"] = obj.GetName(), obj.GetNamespace()
	return set
}

func (k *Kind[T]) attributes(obj runtime.Object) (labels.Set, fields.Set, error) {
	typed, ok := obj.(T)
	if !ok {
		return nil, nil, fmt.Errorf("a %T is not one of %s", obj, k.Resource.Resource)
	}
	return typed.GetLabels(), k.selectable(typed), nil
}

func (k *Kind[T]) checkSelectable(label, value string) (string, string, error) {
	known := k.selectable(k.New())
	if !known.Has(label) {
		return "", "", fmt.Errorf("field label not supported: %s; %s can be selected by %s",
			label, k.Resource.Resource, strings.Join(slices.Sorted(maps.Keys(known)), ", "))
	}
	return label, value, nil
}
