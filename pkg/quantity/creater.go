package quantity

import (
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
)

// Creater makes no object that holds quantities. A serializer asks for an object
// only if a document is not of the expected kind. So with this one, documents need
// checking only where a kind with quantities is expected.
type Creater struct{ runtime.ObjectCreater }

// New implements runtime.ObjectCreater.
func (c Creater) New(kind schema.GroupVersionKind) (runtime.Object, error) {
	if heldBy(kind.GroupKind()) {
		return nil, apierrors.NewBadRequest("kind: a " + kind.Kind + " is not expected here")
	}
	return c.ObjectCreater.New(kind)
}
