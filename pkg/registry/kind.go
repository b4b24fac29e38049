// Package registry turns the description of a built-in kind into its REST
// storage, and into a typed store for the server's own use. The kinds
// themselves are in the packages below, one for each group.
package registry

import (
	"context"
	"time"

	apivalidation "k8s.io/apimachinery/pkg/api/validation"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/util/validation/field"
)

// Object is a pointer to an API type.
type Object interface {
	runtime.Object
	metav1.Object
}

// Kind describes a stored kind. Its Go type serves as its internal version too.
// Only Resource, New and NewList are required.
type Kind[T Object] struct {
	Resource   schema.GroupVersionResource
	New        func() T
	NewList    func() runtime.Object
	Namespaced bool
	ShortNames []string
	Categories []string

	// Default runs whenever an object is decoded.
	Default func(T)

	// Admit and AdmitUpdate run for requests but not for the server's own writes,
	// after all mutating admission and before validation. So what they set holds,
	// and what they read is not yet known to be valid.
	Admit       func(ctx context.Context, obj T) error
	AdmitUpdate func(ctx context.Context, obj, old T) error

	// PrepareCreate and PrepareUpdate set what the server owns.
	PrepareCreate func(ctx context.Context, obj T)
	PrepareUpdate func(ctx context.Context, obj, old T)
	// SpecChanged, if set, gives the kind a metadata.generation.
	SpecChanged func(obj, old T) bool

	// ValidateName defaults to a DNS subdomain. The rest of the metadata is always validated.
	ValidateName apivalidation.ValidateNameFunc
	// Validate runs on create and update, ValidateCreate and ValidateUpdate on top of it.
	Validate       func(ctx context.Context, obj T) field.ErrorList
	ValidateCreate func(ctx context.Context, obj T) field.ErrorList
	ValidateUpdate func(ctx context.Context, obj, old T) field.ErrorList
	// QualifiedFinalizers refuses a finalizer without a domain, but for Kubernetes' own.
	QualifiedFinalizers bool

	// Warnings runs on create and, unless UpdateWarnings is set, on update.
	Warnings       func(ctx context.Context, obj T) []string
	UpdateWarnings func(ctx context.Context, obj, old T) []string

	// CreateOnUpdate lets a PUT create the object.
	CreateOnUpdate bool
	// RequireVersion refuses an update that names no resource version.
	RequireVersion bool
	// ReturnDeleted answers a deletion with the object instead of a Status.
	ReturnDeleted bool
	// OwnsNothing makes a deletion immediate, whatever its propagation policy.
	OwnsNothing bool
	// TTL is how long an object outlives its last write; zero is forever.
	TTL time.Duration
	// Sustaining is that of apiset.Resource.
	Sustaining bool

	// Fields are the selectable fields beside the name and namespace. Every key is
	// present for every object.
	Fields func(T) fields.Set
	// Columns default to the name and the age.
	Columns []Column[T]
	// Status gives the kind a status subresource.
	Status *Status[T]
}

// Status describes a status subresource.
type Status[T Object] struct {
	// Copy sets the status of one object to that of another.
	Copy func(to, from T)
	// WritesMetadata lets the subresource change labels, annotations and the like too.
	WritesMetadata bool
	// Admit is Kind.AdmitUpdate for the subresource.
	Admit    func(ctx context.Context, obj, old T) error
	Validate func(ctx context.Context, obj, old T) field.ErrorList
}
