package registry

import (
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/runtime/serializer/json"
	"k8s.io/apimachinery/pkg/runtime/serializer/protobuf"

	"arbor.dev/arbor/pkg/quantity"
)

// wire is the serializer of requests and responses. Unlike that of storage, it
// decodes no quantity that is past the limit.
type wire struct {
	runtime.NegotiatedSerializer
	typer      runtime.ObjectTyper
	mediaTypes []runtime.SerializerInfo
	checks     map[runtime.Decoder]quantityCheck
}

type quantityCheck func(quantity.Fields, []byte) error

func (r *Registry) newWire() *wire {
	w := &wire{NegotiatedSerializer: r.Codecs, typer: r.Scheme, checks: map[runtime.Decoder]quantityCheck{}}
	creater := quantity.Creater{ObjectCreater: r.Scheme}
	text := func(options json.SerializerOptions) runtime.Serializer {
		return json.NewSerializerWithOptions(json.DefaultMetaFactory, creater, r.Scheme, options)
	}
	add := func(mediaType string, check quantityCheck, lenient, strict runtime.Serializer) {
		info, _ := runtime.SerializerInfoForMediaType(r.Codecs.SupportedMediaTypes(), mediaType)
		info.Serializer, info.StrictSerializer = lenient, strict
		w.mediaTypes = append(w.mediaTypes, info)
		w.checks[lenient], w.checks[strict] = check, check
	}
	add(runtime.ContentTypeJSON, quantity.Fields.CheckJSON,
		text(json.SerializerOptions{StreamingCollectionsEncoding: true}), text(json.SerializerOptions{Strict: true}))
	add(runtime.ContentTypeYAML, quantity.Fields.CheckYAML,
		text(json.SerializerOptions{Yaml: true}), text(json.SerializerOptions{Yaml: true, Strict: true}))
	binary := protobuf.NewSerializerWithOptions(creater, r.Scheme, protobuf.SerializerOptions{StreamingCollectionsEncoding: true})
	add(runtime.ContentTypeProtobuf, quantity.Fields.CheckProtobuf, binary, binary)
	return w
}

func (w *wire) SupportedMediaTypes() []runtime.SerializerInfo { return w.mediaTypes }

func (w *wire) DecoderToVersion(format runtime.Decoder, version runtime.GroupVersioner) runtime.Decoder {
	return checkingDecoder{w.NegotiatedSerializer.DecoderToVersion(format, version), w.typer, w.checks[format]}
}

type checkingDecoder struct {
	runtime.Decoder
	typer runtime.ObjectTyper
	check quantityCheck
}

func (d checkingDecoder) Decode(data []byte, defaults *schema.GroupVersionKind, into runtime.Object) (runtime.Object, *schema.GroupVersionKind, error) {
	kinds, _, err := d.typer.ObjectKinds(into)
	if err != nil {
		return nil, nil, err
	}
	if fields := quantity.OfKind(kinds[0].GroupKind()); fields != nil {
		if err := d.check(fields, data); err != nil {
			return nil, defaults, err
		}
	}
	return d.Decoder.Decode(data, defaults, into)
}
