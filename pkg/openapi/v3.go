package openapi

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"slices"

	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"k8s.io/apiextensions-apiserver/pkg/controller/openapi/builder"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/kube-openapi/pkg/handler3"
	"k8s.io/kube-openapi/pkg/spec3"

	"arbor.dev/arbor/pkg/dynamic"
)

var v3Protobuf = &protobufForm{
	mediaTypes: []string{"application/com.github.proto-openapi.spec.v3.v1.0+protobuf", "application/com.github.proto-openapi.spec.v3@v1.0+protobuf"},
	fromJSON:   handler3.ToV3ProtoBinary,
}

func pathOf(version schema.GroupVersion) string { return "apis/" + version.String() }

// v3Index names each document with its key as the hash, and so builds none of them.
func (s *Server) v3Index(set dynamic.Set) recipe {
	return recipe{key: s.key(v3Path, set), build: func(context.Context) ([]byte, error) {
		index := handler3.OpenAPIV3Discovery{Paths: map[string]handler3.OpenAPIV3DiscoveryGroupVersion{}}
		add := func(path string, set dynamic.Set) {
			// Clients put their workspace's URL in front of this.
			index.Paths[path] = handler3.OpenAPIV3DiscoveryGroupVersion{ServerRelativeURL: v3Path + "/" + path + "?hash=" + s.key(path, set)}
		}
		for version, served := range set.ByGroupVersion() {
			add(pathOf(version), served)
		}
		for path := range s.builtIn().services() {
			add(path, nil)
		}
		return json.Marshal(index)
	}}
}

func (s *Server) v3(path string, set dynamic.Set) (recipe, error) {
	if service := s.builtIn().services()[path]; service != nil {
		return recipe{key: s.key(path, nil), protobuf: v3Protobuf, build: func(context.Context) ([]byte, error) {
			s.buildingBuiltInV3.Lock()
			defer s.buildingBuiltInV3.Unlock()
			return s.builtIn().v3(service)
		}}, nil
	}
	for version, served := range set.ByGroupVersion() {
		if pathOf(version) == path {
			build := func(ctx context.Context) ([]byte, error) { return v3Custom(ctx, version.Version, served) }
			return recipe{key: s.key(path, served), protobuf: v3Protobuf, build: build}, nil
		}
	}
	return recipe{}, apierrors.NewGenericServerResponse(http.StatusNotFound, "", schema.GroupResource{}, "", "", 0, false)
}

func v3Custom(ctx context.Context, version string, set dynamic.Set) ([]byte, error) {
	var whole *spec3.OpenAPI
	var heap budget
	for _, d := range set {
		crd, err := d.CRD(ctx)
		if err != nil {
			return nil, err
		}
		own := crd.Spec
		own.Versions = slices.DeleteFunc(slices.Clone(own.Versions), func(v apiextensionsv1.CustomResourceDefinitionVersion) bool { return v.Name != version })
		if err := heap.spend(describedBytes(dynamic.Measure(&own))); err != nil {
			return nil, err
		}
		part, err := builder.BuildOpenAPIV3(crd, version, builder.Options{IncludeSelectableFields: true})
		if err != nil {
			return nil, fmt.Errorf("describing version %s of %s: %w", version, crd.Name, err)
		}
		if whole == nil {
			whole = part
			continue
		}
		// Kinds do not clash within a group, and the models of metadata are equal.
		maps.Copy(whole.Paths.Paths, part.Paths.Paths)
		maps.Copy(whole.Components.Schemas, part.Components.Schemas)
	}
	return json.Marshal(whole)
}
