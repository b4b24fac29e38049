package v1alpha2

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/sdk/apis/conditions"
)

// APIBindingFinalizer keeps a deleted binding until its objects are gone. Only the server removes it.
const APIBindingFinalizer = "apis.kcp.io/apibinding-finalizer"

// The conditions of an APIBinding, beside Ready.
const (
	APIExportValid               conditions.ConditionType = "APIExportValid"
	InitialBindingCompleted      conditions.ConditionType = "InitialBindingCompleted"
	BindingUpToDate              conditions.ConditionType = "BindingUpToDate"
	PermissionClaimsValid        conditions.ConditionType = "PermissionClaimsValid"
	PermissionClaimsApplied      conditions.ConditionType = "PermissionClaimsApplied"
	BindingResourceDeleteSuccess conditions.ConditionType = "BindingResourceDeleteSuccess"
)

// The reasons why one of them is False.
const (
	APIExportNotFoundReason         = "APIExportNotFound"
	APIExportInvalidReferenceReason = "APIExportInvalidReference"
	APIResourceSchemaInvalidReason  = "APIResourceSchemaInvalid"
	WaitingForEstablishedReason     = "WaitingForEstablished"
	NamingConflictsReason           = "NamingConflicts"
	InvalidPermissionClaimsReason   = "InvalidPermissionClaims"
	ResourceFinalizersRemainReason  = "SomeFinalizersRemain"
)

// APIBinding serves an APIExport's resources in this workspace. Deleting it deletes their objects.
//
// +k8s:deepcopy-gen:interfaces=k8s.io/apimachinery/pkg/runtime.Object
type APIBinding struct {
	metav1.TypeMeta `json:",inline"`

	// metadata holds the name, labels and annotations.
	// +optional
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// spec names the export, and answers its claims.
	// +optional
	Spec APIBindingSpec `json:"spec,omitempty"`

	// status is what has been bound. Only the server writes it.
	// +optional
	Status APIBindingStatus `json:"status,omitempty"`
}

// APIBindingSpec names an export and answers its claims.
type APIBindingSpec struct {
	// reference names the export, and cannot change.
	Reference BindingReference `json:"reference"`

	// permissionClaims answer the export's. Accepting one takes holding its verbs throughout this workspace.
	// +optional
	// +listType=atomic
	PermissionClaims []AcceptablePermissionClaim `json:"permissionClaims,omitempty"`
}

// BindingReference says what is bound.
type BindingReference struct {
	// export is an APIExport on which the binding's creator has the verb "bind".
	Export *ExportBindingReference `json:"export,omitempty"`
}

// ExportBindingReference points to an APIExport.
type ExportBindingReference struct {
	// path is the export's workspace. The default is that of the binding.
	// +optional
	Path string `json:"path,omitempty"`

	// name is the export's name.
	Name string `json:"name"`
}

// APIBindingPhaseType says whether a binding's resources are served.
type APIBindingPhaseType string

// The phases. A binding that has been Bound stays so.
const (
	APIBindingPhaseBinding APIBindingPhaseType = "Binding"
	APIBindingPhaseBound   APIBindingPhaseType = "Bound"
)

// APIBindingStatus is what a binding has bound.
type APIBindingStatus struct {
	// apiExportClusterName is the ID of the workspace that the path named when the binding was created.
	// +optional
	APIExportClusterName string `json:"apiExportClusterName,omitempty"`

	// identityHash is that of the export when the binding first found it. No export with another takes its place.
	// +optional
	IdentityHash string `json:"identityHash,omitempty"`

	// boundResources are served in this workspace. One that the export drops stays.
	// +optional
	// +listType=atomic
	BoundResources []BoundAPIResource `json:"boundResources,omitempty"`

	// reservedNames are those that the binding is about to take, each as <name>.<group>.
	// +optional
	// +listType=atomic
	ReservedNames []string `json:"reservedNames,omitempty"`

	// phase is Binding until the resources are served, and then Bound.
	// +optional
	Phase APIBindingPhaseType `json:"phase,omitempty"`

	// conditions say what keeps the binding from following its export.
	// +optional
	// +listType=map
	// +listMapKey=type
	// +patchStrategy=merge
	// +patchMergeKey=type
	Conditions conditions.Conditions `json:"conditions,omitempty" patchStrategy:"merge" patchMergeKey:"type"`

	// appliedPermissionClaims are what the provider can reach: the verbs that are both claimed and accepted.
	// +optional
	// +listType=atomic
	AppliedPermissionClaims []ScopedPermissionClaim `json:"appliedPermissionClaims,omitempty"`

	// exportPermissionClaims are what the export asks for.
	// +optional
	// +listType=atomic
	ExportPermissionClaims []PermissionClaim `json:"exportPermissionClaims,omitempty"`
}

// BoundAPIResource is one resource that a binding serves.
type BoundAPIResource struct {
	// group is the resource's API group.
	Group string `json:"group"`

	// resource is its plural.
	Resource string `json:"resource"`

	// schema is what it is served by.
	Schema BoundAPIResourceSchema `json:"schema"`

	// storageVersions are all that its objects may have been written in.
	// +optional
	// +listType=atomic
	StorageVersions []string `json:"storageVersions,omitempty"`
}

// BoundAPIResourceSchema identifies the schema of a bound resource.
type BoundAPIResourceSchema struct {
	// name is that of the APIResourceSchema.
	Name string `json:"name"`

	// UID is that of the APIResourceSchema.
	UID string `json:"UID"`

	// identityHash is that of the export.
	IdentityHash string `json:"identityHash"`

	// contentHash names the copy of the schema that this shard keeps for as long as it is bound.
	// +optional
	ContentHash string `json:"contentHash,omitempty"`
}

// APIBindingList is one page of APIBindings.
//
// +k8s:deepcopy-gen:interfaces=k8s.io/apimachinery/pkg/runtime.Object
type APIBindingList struct {
	metav1.TypeMeta `json:",inline"`

	// metadata holds the resource version and the token for the next page.
	// +optional
	metav1.ListMeta `json:"metadata"`

	// items are the APIBindings.
	Items []APIBinding `json:"items"`
}
