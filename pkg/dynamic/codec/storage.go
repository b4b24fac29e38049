package codec

import (
	"fmt"
	"io"
	"maps"

	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/util/json"

	"arbor.dev/arbor/pkg/dynamic/conversion"
)

// AsStored is a storage codec that needs no definition and changes nothing.
type AsStored struct{}

// Identifier implements runtime.Encoder.
func (AsStored) Identifier() runtime.Identifier { return "customObjectAsStored" }

// Encode implements runtime.Encoder.
func (AsStored) Encode(obj runtime.Object, w io.Writer) error {
	custom, err := asCustom(obj)
	if err != nil {
		return err
	}
	return json.NewEncoder(w).Encode(custom.Object)
}

// Decode implements runtime.Decoder.
func (AsStored) Decode(data []byte, _ *schema.GroupVersionKind, into runtime.Object) (runtime.Object, *schema.GroupVersionKind, error) {
	if into == nil {
		into = &unstructured.Unstructured{}
	}
	custom, err := asCustom(into)
	if err != nil {
		return nil, nil, err
	}
	custom.Object = nil
	if err := json.Unmarshal(data, &custom.Object); err != nil {
		return nil, nil, err
	}
	kind := custom.GroupVersionKind()
	return custom, &kind, nil
}

func asCustom(obj runtime.Object) (*unstructured.Unstructured, error) {
	custom, ok := obj.(*unstructured.Unstructured)
	if !ok {
		return nil, fmt.Errorf("a %T is not a custom object", obj)
	}
	return custom, nil
}

// Storage is the storage codec of one served version.
type Storage struct {
	Schemas   Schemas
	Converter *conversion.Converter
	// Objects are decoded to the version Served, and encoded in the version Stored.
	Served, Stored schema.GroupVersion
}

// Identifier implements runtime.Encoder.
func (s Storage) Identifier() runtime.Identifier {
	return runtime.Identifier("customObject:" + s.Stored.String())
}

// Encode implements runtime.Encoder. It normalizes once more, since admission
// may have added anything; so reads can trust the stored metadata. Unknown
// fields may be dropped from obj too.
func (s Storage) Encode(obj runtime.Object, w io.Writer) error {
	custom, err := asCustom(obj)
	if err != nil {
		return err
	}
	if custom, err = s.Converter.To(custom, s.Stored); err != nil {
		return err
	}
	if custom == obj {
		custom = &unstructured.Unstructured{Object: maps.Clone(custom.Object)}
	} else {
		custom = custom.DeepCopy()
	}
	if _, err := s.Schemas.normalize(custom, strictness{dropMalformed: true}); err != nil {
		return err
	}
	// What could not be read back must not be written.
	if err := s.Schemas.checkDefaults(custom); err != nil {
		return err
	}
	return AsStored{}.Encode(custom, w)
}

// Decode implements runtime.Decoder. It applies today's schema to what may have
// been written under an earlier one.
func (s Storage) Decode(data []byte, _ *schema.GroupVersionKind, into runtime.Object) (runtime.Object, *schema.GroupVersionKind, error) {
	obj, kind, err := AsStored{}.Decode(data, nil, into)
	if err != nil {
		return nil, nil, err
	}
	custom := obj.(*unstructured.Unstructured)
	if _, err := s.Schemas.prune(custom, strictness{dropMalformed: true}); err != nil {
		return nil, kind, err
	}
	if err := s.Schemas.fill(custom); err != nil {
		return nil, kind, err
	}
	if kind.GroupVersion() == s.Served {
		return custom, kind, nil
	}
	converted, err := s.Converter.To(custom, s.Served)
	if err != nil {
		return nil, kind, err
	}
	custom.Object = converted.Object
	_, err = s.Schemas.prune(custom, strictness{})
	return custom, kind, err
}
