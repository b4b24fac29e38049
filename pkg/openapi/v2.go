package openapi

import (
	"context"
	"fmt"

	"k8s.io/apiextensions-apiserver/pkg/controller/openapi/builder"
	"k8s.io/kube-openapi/pkg/handler"
	"k8s.io/kube-openapi/pkg/validation/spec"

	"arbor.dev/arbor/pkg/dynamic"
)

var v2Protobuf = &protobufForm{
	mediaTypes: []string{"application/com.github.proto-openapi.spec.v2.v1.0+protobuf", "application/com.github.proto-openapi.spec.v2@v1.0+protobuf"},
	fromJSON:   handler.ToProtoBinary,
}

// description is that of one definition in v2.
type description struct {
	versions []*spec.Swagger
	bytes    int
}

func (s *Server) v2(set dynamic.Set) recipe {
	return recipe{key: s.key(v2Path, set), protobuf: v2Protobuf, build: func(ctx context.Context) ([]byte, error) {
		if err := checkVersions(set); err != nil {
			return nil, err
		}
		var parts []*spec.Swagger
		var heap budget
		for _, d := range set {
			if !d.Served {
				continue
			}
			own, err := s.parts.Get(ctx, d.Hash, func() (description, int, error) {
				versions, bytes, err := v2Parts(ctx, d)
				return description{versions: versions, bytes: bytes}, bytes, err
			})
			if err == nil {
				err = heap.spend(own.bytes)
			}
			if err != nil {
				return nil, err
			}
			parts = append(parts, own.versions...)
		}
		swagger, err := s.builtIn().v2()
		if err == nil && len(parts) > 0 {
			swagger, err = builder.MergeSpecs(swagger, parts...)
		}
		if err != nil {
			return nil, err
		}
		return swagger.MarshalJSON()
	}}
}

// v2Parts describes each served version, and estimates the heap that this takes.
func v2Parts(ctx context.Context, d *dynamic.Definition) (parts []*spec.Swagger, bytes int, err error) {
	crd, err := d.CRD(ctx)
	if err != nil {
		return nil, 0, err
	}
	for _, version := range d.Versions {
		if !version.Served {
			continue
		}
		part, err := builder.BuildOpenAPIV2(crd, version.Name, builder.Options{V2: true, IncludeSelectableFields: true})
		if err != nil {
			return nil, 0, fmt.Errorf("describing version %s of %s: %w", version.Name, crd.Name, err)
		}
		// The built-in models have no defaults either, and equal models merge into one.
		part.Definitions = handler.PruneDefaults(part.Definitions)
		parts = append(parts, part)
	}
	return parts, describedBytes(dynamic.Measure(&crd.Spec)), nil
}
