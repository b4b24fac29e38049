package policy

import (
	"context"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	jsonserializer "k8s.io/apimachinery/pkg/runtime/serializer/json"
	"k8s.io/apimachinery/pkg/util/json"
	"k8s.io/apiserver/pkg/admission"
	"k8s.io/apiserver/pkg/admission/plugin/policy/mutating/patch"

	"arbor.dev/arbor/pkg/admission/hook"
	"arbor.dev/arbor/pkg/quantity"
)

// boundedPatcher keeps a row of mutations from growing an object without end,
// and each from writing a quantity that is past the limit.
type boundedPatcher struct{ patch.Patcher }

func (p boundedPatcher) Patch(ctx context.Context, request patch.Request, budget int64) (runtime.Object, error) {
	objects := undecoded{request.ObjectInterfaces, request.VersionedAttributes.VersionedKind}
	request.ObjectInterfaces = objects
	patched, err := p.Patcher.Patch(ctx, request, budget)
	if err != nil {
		return nil, err
	}
	// For a runtime.Unknown this is the JSON that it holds.
	data, err := json.Marshal(patched)
	if err != nil {
		return nil, err
	}
	if len(data) > hook.MaxObjectBytes {
		return nil, hook.ErrTooLarge
	}
	if err := quantity.OfKind(objects.kind.GroupKind()).CheckJSON(data); err != nil {
		return nil, err
	}
	if _, held := patched.(*runtime.Unknown); held {
		return objects.decode(data)
	}
	return patched, nil
}

// undecoded makes upstream's JSON patcher return an object with quantities as a
// runtime.Unknown, so that they can be checked before they are parsed.
type undecoded struct {
	admission.ObjectInterfaces
	kind schema.GroupVersionKind
}

func (u undecoded) GetObjectCreater() runtime.ObjectCreater { return u }

func (u undecoded) New(kind schema.GroupVersionKind) (runtime.Object, error) {
	if kind == u.kind && quantity.OfKind(kind.GroupKind()) != nil {
		return &runtime.Unknown{}, nil
	}
	return quantity.Creater{ObjectCreater: u.ObjectInterfaces.GetObjectCreater()}.New(kind)
}

// decode does what the patcher would have.
func (u undecoded) decode(data []byte) (runtime.Object, error) {
	creater := u.ObjectInterfaces.GetObjectCreater()
	obj, err := creater.New(u.kind)
	if err == nil {
		obj, _, err = jsonserializer.NewSerializerWithOptions(jsonserializer.DefaultMetaFactory, quantity.Creater{ObjectCreater: creater},
			u.GetObjectTyper(), jsonserializer.SerializerOptions{Strict: true}).Decode(data, nil, obj)
	}
	if err != nil {
		return nil, apierrors.NewInternalError(err)
	}
	return obj, nil
}
