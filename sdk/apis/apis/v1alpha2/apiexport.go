package v1alpha2

import (
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/sdk/apis/conditions"
)

const (
	// APIExportEndpointSliceSkipAnnotation on an export keeps the server from making its APIExportEndpointSlice.
	APIExportEndpointSliceSkipAnnotation = "apiexports.apis.kcp.io/skip-endpointslice"
	// SecretKeyAPIExportIdentity is the entry of an identity Secret that holds the key.
	SecretKeyAPIExportIdentity = "key"
	// MaximalPermissionPolicyRBACUserGroupPrefix starts consumers' users and groups in a provider's RBAC.
	MaximalPermissionPolicyRBACUserGroupPrefix = "apis.kcp.io:binding:"
)

// The condition of an APIExport, and its reasons.
const (
	APIExportIdentityValid conditions.ConditionType = "IdentityValid"

	IdentityVerificationFailedReason = "IdentityVerificationFailed"
	IdentityGenerationFailedReason   = "IdentityGenerationFailed"
)

// APIExport offers resources to other workspaces. Binding it takes the verb "bind" on it, and
// reaching its consumers takes rights on its subresource "content".
//
// +k8s:deepcopy-gen:interfaces=k8s.io/apimachinery/pkg/runtime.Object
type APIExport struct {
	metav1.TypeMeta `json:",inline"`

	// metadata holds the name, labels and annotations.
	// +optional
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// spec is what is offered, and what is asked in return.
	// +optional
	Spec APIExportSpec `json:"spec,omitempty"`

	// status holds the identity. Only the server writes it.
	// +optional
	Status APIExportStatus `json:"status,omitempty"`
}

// APIExportSpec is what a provider offers and asks for.
type APIExportSpec struct {
	// resources are what consumers get. A change reaches all of them.
	// +optional
	// +listType=atomic
	Resources []ResourceSchema `json:"resources,omitempty"`

	// identity tells this export's objects from others of the same resource. The server makes one if it is left out.
	// +optional
	Identity *Identity `json:"identity,omitempty"`

	// maximalPermissionPolicy caps what consumers' users can do to the exported resources.
	// +optional
	MaximalPermissionPolicy *MaximalPermissionPolicy `json:"maximalPermissionPolicy,omitempty"`

	// permissionClaims are the other resources that the provider asks to reach in each consumer.
	// +optional
	// +listType=atomic
	PermissionClaims []PermissionClaim `json:"permissionClaims,omitempty"`
}

// ResourceSchema is one exported resource.
type ResourceSchema struct {
	// name is the resource's plural.
	Name string `json:"name"`

	// group is the resource's API group.
	Group string `json:"group"`

	// schema names an APIResourceSchema beside the export.
	Schema string `json:"schema"`

	// storage says where objects are kept. The default is crd.
	// +optional
	Storage ResourceSchemaStorage `json:"storage"`
}

// ResourceSchemaStorage says where a resource's objects are kept.
type ResourceSchemaStorage struct {
	// crd keeps them in the consumer's workspace, as custom resources.
	// +optional
	CRD *ResourceSchemaStorageCRD `json:"crd,omitempty"`

	// virtual is not supported: an export that sets it is refused.
	// +optional
	Virtual *ResourceSchemaStorageVirtual `json:"virtual,omitempty"`
}

// ResourceSchemaStorageCRD has no settings.
type ResourceSchemaStorageCRD struct{}

// ResourceSchemaStorageVirtual would have another server hold the objects. It is
// declared so that it is refused by name and not dropped.
type ResourceSchemaStorageVirtual struct {
	// reference would name that server's endpoints.
	Reference corev1.TypedLocalObjectReference `json:"reference"`

	// identityHash would be the identity of its resource.
	// +optional
	IdentityHash string `json:"identityHash"`
}

// Identity is where an export's key is kept.
type Identity struct {
	// secretRef names a Secret beside the export, with the entry "key". Whoever sets it must be able to get that Secret.
	// +optional
	SecretRef *corev1.SecretReference `json:"secretRef,omitempty"`
}

// MaximalPermissionPolicy caps the rights of consumers' users.
type MaximalPermissionPolicy struct {
	// local allows a request only if the export's workspace would too, with
	// "apis.kcp.io:binding:" before the user's name and each group.
	// +optional
	Local *LocalAPIExportPolicy `json:"local,omitempty"`
}

// LocalAPIExportPolicy has no settings.
type LocalAPIExportPolicy struct{}

// APIExportStatus holds an export's identity.
type APIExportStatus struct {
	// identityHash follows from the key, the export's name and its workspace's ID, and never changes.
	// +optional
	IdentityHash string `json:"identityHash,omitempty"`

	// conditions say whether the Secret holds the key.
	// +optional
	// +listType=map
	// +listMapKey=type
	// +patchStrategy=merge
	// +patchMergeKey=type
	Conditions conditions.Conditions `json:"conditions,omitempty" patchStrategy:"merge" patchMergeKey:"type"`
}

// APIExportList is one page of APIExports.
//
// +k8s:deepcopy-gen:interfaces=k8s.io/apimachinery/pkg/runtime.Object
type APIExportList struct {
	metav1.TypeMeta `json:",inline"`

	// metadata holds the resource version and the token for the next page.
	// +optional
	metav1.ListMeta `json:"metadata"`

	// items are the APIExports.
	Items []APIExport `json:"items"`
}
