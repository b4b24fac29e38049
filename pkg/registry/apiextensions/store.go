// Package apiextensions keeps CustomResourceDefinitions, on upstream's strategy
// and validation, and is the source of the definitions that they make.
package apiextensions

import (
	"context"
	"errors"
	"fmt"

	"k8s.io/apiextensions-apiserver/pkg/apis/apiextensions"
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"k8s.io/apiextensions-apiserver/pkg/registry/customresourcedefinition"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apiserver/pkg/endpoints/request"
	genericregistry "k8s.io/apiserver/pkg/registry/generic/registry"
	"k8s.io/apiserver/pkg/registry/rest"

	"arbor.dev/arbor/pkg/apiset"
	"arbor.dev/arbor/pkg/clustercache"
	"arbor.dev/arbor/pkg/dynamic"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/staging/multicluster"
)

// Location is where CustomResourceDefinitions are kept.
var Location = keyspace.Location{GroupResource: apiextensionsv1.Resource("customresourcedefinitions")}

// CRD is the internal version, which upstream's strategy works on.
type CRD = apiextensions.CustomResourceDefinition

// Store reads and writes CRDs on the server's own behalf.
type Store struct {
	backend *store.Backend
	decoder runtime.Decoder
	// upstream deletes by marking, and server writes any field without validating the spec.
	upstream *customresourcedefinition.REST
	server   *genericregistry.Store

	records    *clustercache.Cache[*record]
	workspaces *clustercache.Cache[workspace]
	foreign    NameSource
}

// Add serves CRDs, makes them a source of the server's definitions, and fences
// the objects that they define.
func Add(r *registry.Registry, server *dynamic.Server, builtIn func(group string) bool) (*Store, error) {
	version := apiextensionsv1.SchemeGroupVersion
	if err := errors.Join(apiextensions.AddToScheme(r.Scheme), apiextensionsv1.AddToScheme(r.Scheme), apiextensionsv1.AddToScheme(r.External)); err != nil {
		return nil, fmt.Errorf("registering %s: %w", version, err)
	}
	codec := r.StorageCodec(version, &apiextensionsv1.CustomResourceDefinition{})
	upstream, err := customresourcedefinition.NewREST(r.Scheme, r.Backend.RESTOptions(Location, codec, version))
	if err != nil {
		return nil, err
	}
	s := &Store{backend: r.Backend, decoder: r.Codecs.UniversalDeserializer(), upstream: upstream}

	// Only the controller removes a CRD, when its objects are gone.
	upstream.ShouldDeleteDuringUpdate = func(context.Context, string, runtime.Object, runtime.Object) bool { return false }
	own, status := *upstream.Store, *upstream.Store
	own.UpdateStrategy = serverStrategy{upstream.UpdateStrategy}
	s.server = &own

	forStatus := customresourcedefinition.NewStatusStrategy(r.Scheme)
	status.UpdateStrategy, status.ResetFieldsStrategy = statusStrategy{forStatus}, forStatus
	rules := rules{store: s, builtIn: builtIn}
	upstream.CreateStrategy = createStrategy{upstream.CreateStrategy, rules}
	upstream.UpdateStrategy = updateStrategy{upstream.UpdateStrategy, rules}

	r.Serve(version, Location.Resource, &crdREST{REST: upstream, store: s})
	r.Serve(version, Location.Resource+"/status", registry.Subresource{Store: &status})
	r.AddResource(apiset.Resource{Location: Location, Kind: "CustomResourceDefinition", Sustaining: true, Objects: s})

	s.follow(server.Watches)
	server.AddSource(s)
	r.Backend.AddFence(s.fence)
	return s, nil
}

// scope replaces whatever ctx says of the request that it may belong to.
func scope(ctx context.Context, ref keyspace.Ref) context.Context {
	ctx = request.WithRequestInfo(ctx, &request.RequestInfo{
		IsResourceRequest: true, APIGroup: Location.Group, APIVersion: apiextensionsv1.SchemeGroupVersion.Version, Resource: Location.Resource,
	})
	return request.WithNamespace(multicluster.WithCluster(ctx, ref.Cluster), metav1.NamespaceNone)
}

// Get reads one CRD.
func (s *Store) Get(ctx context.Context, ref keyspace.Ref) (*CRD, error) {
	obj, err := s.server.Get(scope(ctx, ref), ref.Name, &metav1.GetOptions{})
	crd, _ := obj.(*CRD)
	return crd, err
}

// Update applies edit to the stored CRD, again after a conflict. It never removes it.
func (s *Store) Update(ctx context.Context, ref keyspace.Ref, edit func(*CRD) error) error {
	update := rest.DefaultUpdatedObjectInfo(nil, func(_ context.Context, _, old runtime.Object) (runtime.Object, error) {
		crd := old.(*CRD).DeepCopy()
		return crd, edit(crd)
	})
	_, _, err := s.server.Update(scope(ctx, ref), ref.Name, update, nil, nil, false, &metav1.UpdateOptions{})
	return err
}

// UpdateMetadata implements apiset.Objects. A CRD goes shortly after its last finalizer.
func (s *Store) UpdateMetadata(ctx context.Context, ref keyspace.Ref, edit func(metav1.Object) error) error {
	return s.Update(ctx, ref, func(crd *CRD) error { return edit(crd) })
}

// Delete implements apiset.Objects.
func (s *Store) Delete(ctx context.Context, ref keyspace.Ref, options *metav1.DeleteOptions) error {
	_, _, err := s.mark(scope(ctx, ref), ref.Name, rest.ValidateAllObjectFunc, options)
	return err
}
