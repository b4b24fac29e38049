// Package quantity finds the quantities that would take too long to parse or to
// compare, before Kubernetes' library gets them. That library writes out every
// digit of 1e-999999999, in the course of decoding, and cannot be interrupted.
package quantity

import (
	"strings"

	"google.golang.org/protobuf/encoding/protowire"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"

	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	sdkquantity "arbor.dev/arbor/sdk/apis/quantity"
)

const maxLength = 100

// ErrTooLong states the limit.
var ErrTooLong error = sdkquantity.TooLongError{MaxLength: maxLength}

// Check refuses a text that is past the limit. One that passes may still be no quantity.
func Check(text string) error { return sdkquantity.Check(text, maxLength) }

// Fields are where a kind holds quantities: its fields of the type ResourceList.
type Fields []list

// list is a field such as spec.hard.
type list struct{ section, field step }

// step is a field's name, and its number if the kind has protobuf.
type step struct {
	name   string
	number protowire.Number
}

var holders = []struct {
	group, kind, resource string
	fields                Fields
}{
	{corev1.GroupName, "ResourceQuota", "resourcequotas", Fields{
		{step{"spec", 2}, step{"hard", 1}},
		{step{"status", 3}, step{"hard", 1}},
		{step{"status", 3}, step{"used", 2}},
	}},
	{corev1alpha1.SchemeGroupVersion.Group, "Shard", "shards", Fields{
		{step{name: "status"}, step{name: "capacity"}},
	}},
}

// OfKind is nil for a kind without quantities.
func OfKind(kind schema.GroupKind) Fields {
	for _, h := range holders {
		if h.kind == kind.Kind && h.group == kind.Group {
			return h.fields
		}
	}
	return nil
}

// OfResource is nil for a resource without quantities.
func OfResource(resource schema.GroupResource) Fields {
	for _, h := range holders {
		if h.resource == resource.Resource && h.group == resource.Group {
			return h.fields
		}
	}
	return nil
}

// heldBy reports whether a kind, or the items of a list kind, hold quantities.
func heldBy(kind schema.GroupKind) bool {
	kind.Kind = strings.TrimSuffix(kind.Kind, "List")
	return OfKind(kind) != nil
}
