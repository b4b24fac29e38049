package registry

import (
	"context"
	"errors"
	"strconv"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metainternalversion "k8s.io/apimachinery/pkg/apis/meta/internalversion"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apiserver/pkg/endpoints/request"
	genericregistry "k8s.io/apiserver/pkg/registry/generic/registry"
	"k8s.io/apiserver/pkg/registry/rest"
	"k8s.io/klog/v2"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/staging/multicluster"
)

// Store reads and writes one kind on the server's own behalf: straight to etcd,
// without authorization or admission. Errors are API errors.
type Store[T Object] struct {
	// REST serves the resource, and Status its subresource, if any.
	REST     *REST
	Status   *Subresource
	Location keyspace.Location

	server  *genericregistry.Store
	deleter rest.GracefulDeleter
	kind    *Kind[T]
	backend *store.Backend
}

// scope replaces whatever ctx says of the request that it may belong to.
func (s *Store[T]) scope(ctx context.Context, cluster logicalcluster.Name, namespace string) context.Context {
	resource := s.kind.Resource
	ctx = request.WithRequestInfo(ctx, &request.RequestInfo{
		IsResourceRequest: true, APIGroup: resource.Group, APIVersion: resource.Version, Resource: resource.Resource, Namespace: namespace,
	})
	return request.WithNamespace(multicluster.WithCluster(ctx, cluster), namespace)
}

func typed[T Object](obj runtime.Object, err error) (T, error) {
	result, _ := obj.(T)
	return result, err
}

// Get reads one object.
func (s *Store[T]) Get(ctx context.Context, ref keyspace.Ref) (T, error) {
	return typed[T](s.server.Get(s.scope(ctx, ref.Cluster, ref.Namespace), ref.Name, &metav1.GetOptions{}))
}

// List reads a cluster's objects: those in a namespace, or all of them for "".
func (s *Store[T]) List(ctx context.Context, cluster logicalcluster.Name, namespace string) ([]T, error) {
	list, err := s.server.List(s.scope(ctx, cluster, namespace), &metainternalversion.ListOptions{})
	if err != nil {
		return nil, err
	}
	items := make([]T, 0, meta.LenList(list))
	err = meta.EachListItem(list, func(item runtime.Object) error {
		items = append(items, item.(T))
		return nil
	})
	return items, err
}

// Create defaults, validates and stores an object, with the status that it has.
// It may modify obj.
func (s *Store[T]) Create(ctx context.Context, cluster logicalcluster.Name, obj T) (T, error) {
	if s.kind.Default != nil {
		s.kind.Default(obj)
	}
	return typed[T](s.server.Create(s.scope(ctx, cluster, obj.GetNamespace()), obj, nil, &metav1.CreateOptions{}))
}

// Ensure creates an object unless one of its name exists.
func (s *Store[T]) Ensure(ctx context.Context, cluster logicalcluster.Name, obj T) error {
	if _, err := s.Create(ctx, cluster, obj); !apierrors.IsAlreadyExists(err) {
		return err
	}
	return nil
}

// Update applies edit to the stored object, again after a conflict. Any field
// may change, and only the metadata is validated. An edit that changes nothing
// writes nothing; an object that is being deleted goes with its last finalizer.
func (s *Store[T]) Update(ctx context.Context, ref keyspace.Ref, edit func(T) error) (T, error) {
	update := rest.DefaultUpdatedObjectInfo(nil, func(_ context.Context, _, old runtime.Object) (runtime.Object, error) {
		obj := old.DeepCopyObject().(T)
		return obj, edit(obj)
	})
	obj, _, err := s.server.Update(s.scope(ctx, ref.Cluster, ref.Namespace), ref.Name, update, nil, nil, false, &metav1.UpdateOptions{})
	return typed[T](obj, err)
}

// UpdateMetadata implements apiset.Objects.
func (s *Store[T]) UpdateMetadata(ctx context.Context, ref keyspace.Ref, edit func(metav1.Object) error) error {
	_, err := s.Update(ctx, ref, func(obj T) error { return edit(obj) })
	return err
}

// Delete implements apiset.Objects.
func (s *Store[T]) Delete(ctx context.Context, ref keyspace.Ref, options *metav1.DeleteOptions) error {
	if options == nil {
		options = &metav1.DeleteOptions{}
	}
	_, _, err := s.deleter.Delete(s.scope(ctx, ref.Cluster, ref.Namespace), ref.Name, rest.ValidateAllObjectFunc, options)
	return err
}

// HoldWhile keeps an object that is being deleted for as long as held says so,
// though it has no finalizers, and has deleter carry out the server's deletions.
// It is for a kind with a lifecycle of its own.
func (s *Store[T]) HoldWhile(held func(T) bool, deleter rest.GracefulDeleter) {
	released := func(_ context.Context, _ string, obj, _ runtime.Object) bool { return !held(obj.(T)) }
	s.REST.ShouldDeleteDuringUpdate, s.server.ShouldDeleteDuringUpdate = released, released
	if s.Status != nil {
		s.Status.Store.ShouldDeleteDuringUpdate = released
	}
	s.deleter = deleter
}

// Decode decodes a value from the feed or from a scan.
func (s *Store[T]) Decode(ctx context.Context, key keyspace.Key, revision int64, stored []byte) (T, error) {
	obj := s.kind.New()
	data, err := s.backend.Decrypt(ctx, key, stored)
	if err != nil {
		return obj, err
	}
	if err := runtime.DecodeInto(s.server.Storage.Codec, data, obj); err != nil {
		return obj, &store.UndecodableError{Key: key, Err: err}
	}
	obj.SetResourceVersion(strconv.FormatInt(revision, 10))
	return obj, nil
}

// Each visits the objects of all clusters, in pages. One that cannot be decoded
// is logged and passed over: it must not hold up other workspaces.
func (s *Store[T]) Each(ctx context.Context, visit func(keyspace.Ref, T)) error {
	return s.EachAt(ctx, s.Location, visit)
}

// EachAt is Each for the store's location or for its copy.
func (s *Store[T]) EachAt(ctx context.Context, location keyspace.Location, visit func(keyspace.Ref, T)) error {
	return s.each(ctx, location.Prefix(), visit)
}

// EachIn is Each for one cluster.
func (s *Store[T]) EachIn(ctx context.Context, cluster logicalcluster.Name, visit func(keyspace.Ref, T)) error {
	return s.each(ctx, s.Location.PrefixIn(cluster, ""), visit)
}

func (s *Store[T]) each(ctx context.Context, prefix string, visit func(keyspace.Ref, T)) error {
	return s.backend.Scan(ctx, []string{prefix}, func(entry store.Entry) error {
		obj, err := s.Decode(ctx, entry.Key, entry.Revision, entry.Value)
		if undecodable := (*store.UndecodableError)(nil); errors.As(err, &undecodable) {
			klog.FromContext(ctx).Error(err, "Passing over a stored object")
			return nil
		}
		if err == nil {
			visit(entry.Ref, obj)
		}
		return err
	})
}

// AdmitWith sets Kind.Admit and Kind.AdmitUpdate, for admission that itself
// reads this store and so cannot be made before it.
func (s *Store[T]) AdmitWith(create func(ctx context.Context, obj T) error, update func(ctx context.Context, obj, old T) error) {
	s.kind.Admit, s.kind.AdmitUpdate = create, update
}
