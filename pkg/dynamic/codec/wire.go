package codec

import (
	"fmt"
	"io"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/runtime/serializer/json"
	"k8s.io/apimachinery/pkg/runtime/serializer/protobuf"
)

// Typer knows the kind of a custom object, and of what else is sent in answer
// to a request for one.
var Typer runtime.ObjectTyper = func() *runtime.Scheme {
	scheme := runtime.NewScheme()
	metav1.AddToGroupVersion(scheme, schema.GroupVersion{Version: "v1"})
	return scheme
}()

// Creater makes empty custom objects.
type Creater struct{}

// New implements runtime.ObjectCreater.
func (Creater) New(kind schema.GroupVersionKind) (runtime.Object, error) {
	obj := &unstructured.Unstructured{}
	obj.SetGroupVersionKind(kind)
	return obj, nil
}

func textSerializer(options json.SerializerOptions) runtime.Serializer {
	return json.NewSerializerWithOptions(json.DefaultMetaFactory, Creater{}, Typer, options)
}

// ObjectMediaTypes are those that a whole custom object can be sent in.
var ObjectMediaTypes = []runtime.SerializerInfo{{
	MediaType: runtime.ContentTypeJSON, MediaTypeType: "application", MediaTypeSubType: "json", EncodesAsText: true,
	Serializer:       textSerializer(json.SerializerOptions{StreamingCollectionsEncoding: true}),
	PrettySerializer: textSerializer(json.SerializerOptions{Pretty: true}),
	StrictSerializer: textSerializer(json.SerializerOptions{Strict: true}),
	StreamSerializer: &runtime.StreamSerializerInfo{EncodesAsText: true, Serializer: textSerializer(json.SerializerOptions{}), Framer: json.Framer},
}, {
	MediaType: runtime.ContentTypeYAML, MediaTypeType: "application", MediaTypeSubType: "yaml", EncodesAsText: true,
	Serializer:       textSerializer(json.SerializerOptions{Yaml: true}),
	StrictSerializer: textSerializer(json.SerializerOptions{Yaml: true, Strict: true}),
}}

// allMediaTypes adds protobuf, for clients that ask for metadata only.
var allMediaTypes = append([]runtime.SerializerInfo{ObjectMediaTypes[0], ObjectMediaTypes[1]}, runtime.SerializerInfo{
	MediaType: runtime.ContentTypeProtobuf, MediaTypeType: "application", MediaTypeSubType: "vnd.kubernetes.protobuf",
	Serializer:       protobuf.NewSerializer(Creater{}, Typer),
	StrictSerializer: protobuf.NewSerializer(Creater{}, Typer),
	StreamSerializer: &runtime.StreamSerializerInfo{Serializer: protobuf.NewRawSerializer(Creater{}, Typer), Framer: protobuf.LengthDelimitedFramer},
})

// Wire is the serializer of requests and responses. It never converts: a
// request's objects stay in the version of its URL until they reach storage.
type Wire struct {
	Schemas Schemas
}

// SupportedMediaTypes implements runtime.NegotiatedSerializer.
func (Wire) SupportedMediaTypes() []runtime.SerializerInfo { return allMediaTypes }

// EncoderForVersion implements runtime.NegotiatedSerializer.
func (Wire) EncoderForVersion(encoder runtime.Encoder, _ runtime.GroupVersioner) runtime.Encoder {
	return wireEncoder{encoder}
}

// DecoderToVersion implements runtime.NegotiatedSerializer.
func (w Wire) DecoderToVersion(decoder runtime.Decoder, _ runtime.GroupVersioner) runtime.Decoder {
	text, isText := decoder.(*json.Serializer)
	return wireDecoder{format: decoder, schemas: w.Schemas, strict: isText && text.IsStrict()}
}

type wireEncoder struct{ runtime.Encoder }

func (e wireEncoder) Encode(obj runtime.Object, w io.Writer) error {
	if _, ok := obj.(runtime.Unstructured); ok {
		return e.Encoder.Encode(obj, w)
	}
	// A typed object, such as a Status, does not carry its kind.
	return runtime.WithVersionEncoder{Encoder: e.Encoder, ObjectTyper: Typer}.Encode(obj, w)
}

type wireDecoder struct {
	format  runtime.Decoder
	schemas Schemas
	strict  bool
}

// Decode returns the object along with a strict decoding error, since the
// request may have asked for no more than warnings.
func (d wireDecoder) Decode(data []byte, defaults *schema.GroupVersionKind, into runtime.Object) (runtime.Object, *schema.GroupVersionKind, error) {
	target, isCustom := into.(*unstructured.Unstructured)
	if isCustom {
		// After a failure the caller words its error by the kind that into has.
		into = &unstructured.Unstructured{}
	}
	obj, kind, err := d.format.Decode(data, defaults, into)
	var complaints []error
	if strict, ok := runtime.AsStrictDecodingError(err); ok && obj != nil {
		complaints = strict.Errors()
	} else if err != nil {
		return nil, kind, err
	}
	if custom, ok := obj.(*unstructured.Unstructured); ok {
		unknown, err := d.schemas.normalize(custom, strictness{report: d.strict})
		if err != nil {
			return nil, kind, err
		}
		for _, path := range unknown {
			complaints = append(complaints, fmt.Errorf("unknown field %q", path))
		}
		if err := d.schemas.fill(custom); err != nil {
			return nil, kind, err
		}
		if isCustom {
			target.Object, obj = custom.Object, target
		}
	}
	if len(complaints) > 0 {
		return obj, kind, runtime.NewStrictDecodingError(complaints)
	}
	return obj, kind, nil
}
