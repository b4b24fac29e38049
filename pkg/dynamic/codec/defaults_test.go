package codec

import (
	"io"
	"slices"
	"testing"

	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	structuralschema "k8s.io/apiextensions-apiserver/pkg/apiserver/schema"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/dynamic/conversion"
)

// nestedDefaults has a list that defaults to 100 items, each of which has such a list in turn.
func nestedDefaults(levels int) *structuralschema.Structural {
	node := &structuralschema.Structural{}
	for range levels {
		list := structuralschema.Structural{Items: node}
		list.Default.Object = slices.Repeat([]any{map[string]any{}}, 100)
		node = &structuralschema.Structural{Properties: map[string]structuralschema.Structural{"list": list}}
	}
	return node
}

func TestDefaultsCannotGrowAnObjectWithoutBound(t *testing.T) {
	kind := schema.GroupVersionKind{Group: "example.com", Version: "v1", Kind: "Widget"}
	data := []byte(`{"apiVersion": "example.com/v1", "kind": "Widget"}`)
	converter, err := conversion.New(&apiextensionsv1.CustomResourceDefinitionSpec{
		Group: kind.Group, Versions: []apiextensionsv1.CustomResourceDefinitionVersion{{Name: kind.Version}},
	}, nil)
	if err != nil {
		t.Fatal(err)
	}
	for levels, fits := range map[int]bool{2: true, 3: false} {
		schemas := Schemas{kind: nestedDefaults(levels)}
		storage := Storage{Schemas: schemas, Converter: converter, Served: kind.GroupVersion(), Stored: kind.GroupVersion()}
		obj := &unstructured.Unstructured{}
		obj.SetGroupVersionKind(kind)

		_, _, sent := Wire{Schemas: schemas}.DecoderToVersion(ObjectMediaTypes[0].Serializer, nil).Decode(data, nil, nil)
		_, _, read := storage.Decode(data, nil, nil)
		for what, err := range map[string]error{"a request": sent, "a read": read, "a write": storage.Encode(obj, io.Discard)} {
			if (err == nil) != fits {
				t.Errorf("%s with %d levels of defaults: %v", what, levels, err)
			}
		}
		if schemas.Default(obj); (obj.Object["list"] != nil) != fits {
			t.Errorf("%d levels of defaults: filled in is %t", levels, !fits)
		}
	}
}
