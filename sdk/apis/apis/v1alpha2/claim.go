package v1alpha2

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
)

// GroupResource names a resource.
type GroupResource struct {
	// group is empty for the core group.
	// +optional
	Group string `json:"group,omitempty"`

	// resource is the plural, such as configmaps.
	Resource string `json:"resource"`
}

// PermissionClaim is a provider's request to reach a resource that is not its own.
type PermissionClaim struct {
	GroupResource `json:",inline"`

	// verbs are what the provider may do. "*" is all that the resource has.
	// +listType=atomic
	Verbs []string `json:"verbs"`

	// identityHash is that of the export that the resource comes from. It is empty for a built-in resource.
	// +optional
	IdentityHash string `json:"identityHash,omitempty"`

	// defaultSelector, in an export, is the selector with which kubectl ws bind and a
	// workspace type accept the claim. Without it they accept it for all objects.
	// +optional
	DefaultSelector *PermissionClaimSelector `json:"defaultSelector,omitempty"`
}

// String returns the resource with its group, as in widgets.example.com.
func (p PermissionClaim) String() string { return schema.GroupResource(p.GroupResource).String() }

// EqualGRI reports whether two claims have one group, resource and identity.
func (p PermissionClaim) EqualGRI(other PermissionClaim) bool {
	return p.GroupResource == other.GroupResource && p.IdentityHash == other.IdentityHash
}

// Answer returns a consumer's answer to the whole claim, with its default selector.
func (p PermissionClaim) Answer(state AcceptablePermissionClaimState) AcceptablePermissionClaim {
	scoped := ScopedPermissionClaim{PermissionClaim: p, Selector: PermissionClaimSelector{MatchAll: true}}
	if scoped.DefaultSelector = nil; p.DefaultSelector != nil {
		scoped.Selector = *p.DefaultSelector
	}
	return AcceptablePermissionClaim{ScopedPermissionClaim: scoped, State: state}
}

// PermissionClaimSelector picks objects: all of them, or those with certain labels.
type PermissionClaimSelector struct {
	metav1.LabelSelector `json:",inline"`

	// matchAll picks every object. It cannot be set together with labels.
	// +optional
	MatchAll bool `json:"matchAll,omitempty"`
}

// ScopedPermissionClaim is a claim on some objects.
type ScopedPermissionClaim struct {
	PermissionClaim `json:",inline"`

	// selector picks the objects that the provider may reach.
	// +optional
	Selector PermissionClaimSelector `json:"selector"`
}

// AcceptablePermissionClaim is a consumer's answer to a claim.
type AcceptablePermissionClaim struct {
	ScopedPermissionClaim `json:",inline"`

	// state is Accepted or Rejected.
	State AcceptablePermissionClaimState `json:"state"`
}

// AcceptablePermissionClaimState is a consumer's yes or no.
type AcceptablePermissionClaimState string

// The answers to a claim. One that has none counts as rejected.
const (
	ClaimAccepted AcceptablePermissionClaimState = "Accepted"
	ClaimRejected AcceptablePermissionClaimState = "Rejected"
)
