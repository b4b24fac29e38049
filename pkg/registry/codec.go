package registry

import (
	"bytes"
	"fmt"
	"io"
	"reflect"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/runtime/serializer/json"
)

// StorageCodec encodes objects like the example in a version (as protobuf if the
// type has that, else as JSON), and decodes them to the internal version.
func (r *Registry) StorageCodec(version schema.GroupVersion, example runtime.Object) runtime.Codec {
	internal := schema.GroupVersion{Group: version.Group, Version: runtime.APIVersionInternal}
	if hasProtobuf(example) {
		info, _ := runtime.SerializerInfoForMediaType(r.Codecs.SupportedMediaTypes(), runtime.ContentTypeProtobuf)
		return withoutKind{r.Codecs.CodecForVersions(info.Serializer, info.Serializer, version, internal)}
	}
	kind := expectKind(version.WithKind(reflect.TypeOf(example).Elem().Name()))
	text := json.NewSerializerWithOptions(kind, r.Scheme, r.Scheme, json.SerializerOptions{})
	return readable{r.Codecs.CodecForVersions(text, text, version, internal)}
}

// expectedKind knows a stored object by how its encoder begins. Upstream parses all of it to learn the kind.
type expectedKind struct {
	kind      schema.GroupVersionKind
	beginning []byte
}

func expectKind(kind schema.GroupVersionKind) expectedKind {
	return expectedKind{kind, fmt.Appendf(nil, `{"kind":%q,"apiVersion":%q,`, kind.Kind, kind.GroupVersion())}
}

func (e expectedKind) Interpret(data []byte) (*schema.GroupVersionKind, error) {
	if bytes.HasPrefix(data, e.beginning) {
		return &e.kind, nil
	}
	return json.DefaultMetaFactory.Interpret(data)
}

// withoutKind keeps kind and apiVersion out of the items of a list, as is the way
// of Kubernetes' own kinds. Elsewhere the conversion to an internal type does that.
type withoutKind struct{ runtime.Codec }

func (c withoutKind) Decode(data []byte, defaults *schema.GroupVersionKind, into runtime.Object) (runtime.Object, *schema.GroupVersionKind, error) {
	obj, kind, err := c.Codec.Decode(data, defaults, into)
	if err == nil {
		obj.GetObjectKind().SetGroupVersionKind(schema.GroupVersionKind{})
	}
	return obj, kind, err
}

// readable refuses to encode what it could not decode. Not all that JSON reads
// survives being written, such as a time whose year in UTC is 10000. Stored in a
// Workspace, that would break its parent's list; in a LogicalCluster, it would
// take the content out of the tenant's account.
type readable struct{ runtime.Codec }

func (c readable) Encode(obj runtime.Object, w io.Writer) error {
	data, err := runtime.Encode(c.Codec, obj)
	if err != nil {
		return err
	}
	if _, err := runtime.Decode(c.Codec, data); err != nil {
		return apierrors.NewBadRequest(fmt.Sprintf("the object could not be read back once stored; correct the value: %v", err))
	}
	_, err = w.Write(data)
	return err
}
