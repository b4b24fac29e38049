package registry

import (
	"fmt"
	"io"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime"
)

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
