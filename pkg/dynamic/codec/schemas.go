// Package codec reads and writes custom objects, on the wire and in storage. It
// does by schema what Go types do for built-in kinds: it drops unknown fields
// and fills in defaults.
package codec

import (
	structuralschema "k8s.io/apiextensions-apiserver/pkg/apiserver/schema"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/schema/defaulting"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/schema/objectmeta"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/schema/pruning"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
)

// Schemas has the schema of each version of one kind. Objects of any other kind
// or version pass untouched, and are left for validation to refuse.
type Schemas map[schema.GroupVersionKind]*structuralschema.Structural

// Default implements runtime.ObjectDefaulter. It leaves alone an object that
// would get too many defaults, which storage then refuses.
func (s Schemas) Default(obj runtime.Object) {
	if u, ok := obj.(*unstructured.Unstructured); ok {
		_ = s.fill(u)
	}
}

// strictness says what becomes of content that does not fit.
type strictness struct {
	// dropMalformed drops metadata of the wrong type instead of failing.
	dropMalformed bool
	// report returns the paths of the unknown fields that were dropped.
	report bool
}

// prune drops what the schema does not know, outside the object's own metadata.
func (s Schemas) prune(obj *unstructured.Unstructured, how strictness) (unknown []string, err error) {
	structural := s[obj.GroupVersionKind()]
	if structural == nil {
		return nil, nil
	}
	unknown = pruning.PruneWithOptions(obj.Object, structural, true, structuralschema.UnknownFieldPathOptions{TrackUnknownFieldPaths: how.report})
	defaulting.PruneNonNullableNullsWithoutDefaults(obj.Object, structural)
	invalid, embedded := objectmeta.CoerceWithOptions(nil, obj.Object, structural, false,
		objectmeta.CoerceOptions{DropInvalidFields: how.dropMalformed, ReturnUnknownFieldPaths: how.report})
	if invalid != nil {
		return nil, invalid
	}
	return append(unknown, embedded...), nil
}

// normalize is prune, and gives the metadata the form that ObjectMeta has.
func (s Schemas) normalize(obj *unstructured.Unstructured, how strictness) (unknown []string, err error) {
	metadata, found, unknown, err := objectmeta.GetObjectMetaWithOptions(obj.Object,
		objectmeta.ObjectMetaOptions{DropMalformedFields: how.dropMalformed, ReturnUnknownFieldPaths: how.report})
	if err != nil {
		return nil, err
	}
	pruned, err := s.prune(obj, how)
	if err == nil && found {
		err = objectmeta.SetObjectMeta(obj.Object, metadata)
	}
	return append(unknown, pruned...), err
}
