package v1alpha1

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/sdk/apis/conditions"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

const (
	// WorkspacePhaseLabel repeats a Workspace's status.phase, for label selectors.
	WorkspacePhaseLabel = "tenancy.kcp.io/phase"

	// LogicalClusterTypeAnnotationKey holds a LogicalCluster's type as "<path>:<name>".
	LogicalClusterTypeAnnotationKey = "internal.tenancy.kcp.io/type"

	// ExperimentalWorkspaceOwnerAnnotationKey holds the creator of a Workspace as JSON.
	ExperimentalWorkspaceOwnerAnnotationKey = "experimental.tenancy.kcp.io/owner"

	// HomeWorkspaceName stands for the caller's home when a Workspace is read from the root.
	HomeWorkspaceName = "~"
)

// The conditions of a Workspace and its LogicalCluster, each followed by its reasons for being False.
const (
	// WorkspaceScheduled is True once a shard holds the workspace.
	WorkspaceScheduled conditions.ConditionType = "WorkspaceScheduled"
	// WorkspaceReasonUnschedulable means that no shard fits the workspace's location.
	WorkspaceReasonUnschedulable = "Unschedulable"

	// WorkspaceInitialized is True once no initializer is left.
	WorkspaceInitialized conditions.ConditionType = "WorkspaceInitialized"
	// WorkspaceInitializedInitializerExists means that the initializers in the message have yet to finish.
	WorkspaceInitializedInitializerExists = "InitializerExists"
	// WorkspaceInitializedWorkspaceDisappeared means that the workspace's logical cluster is gone.
	WorkspaceInitializedWorkspaceDisappeared = "WorkspaceDisappeared"

	// WorkspaceContentDeleted is True once a deleted workspace is empty.
	WorkspaceContentDeleted conditions.ConditionType = "WorkspaceContentDeleted"
)

// Workspace is a child of the workspace that it is created in: an isolated Kubernetes API
// with its own namespaces, RBAC and resources. Deleting it deletes everything inside it,
// its own children included.
//
// +k8s:deepcopy-gen:interfaces=k8s.io/apimachinery/pkg/runtime.Object
type Workspace struct {
	metav1.TypeMeta `json:",inline"`

	// metadata holds the name, labels and annotations.
	// +optional
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// spec says what kind of workspace this is and where it is.
	// +optional
	Spec WorkspaceSpec `json:"spec"`

	// status tells where the workspace is in its life.
	// +optional
	Status WorkspaceStatus `json:"status,omitempty"`
}

// WorkspaceSpec says what kind of workspace is wanted, and where.
type WorkspaceSpec struct {
	// type is the WorkspaceType whose rules and initializers apply. It cannot be changed, and
	// the creator needs the verb "use" on it. The default is the defaultChildWorkspaceType of
	// the parent's type, or else universal. A type without a path is looked for in the parent,
	// then in each workspace above it.
	// +optional
	Type *WorkspaceTypeReference `json:"type,omitempty"`

	// location limits the shards that may hold the workspace.
	// +optional
	Location *WorkspaceLocation `json:"location,omitempty"`

	// cluster is the ID of the workspace's logical cluster. Only the server sets it.
	// +optional
	Cluster string `json:"cluster,omitempty"`

	// URL is the workspace's address, fit to be the server of a kubeconfig. Only the server sets it.
	// +optional
	URL string `json:"URL,omitempty"`

	// mount is not supported: a Workspace that sets it is refused.
	// +optional
	Mount *Mount `json:"mount,omitempty"`
}

// WorkspaceLocation limits the shards that may hold a workspace.
type WorkspaceLocation struct {
	// selector must match the labels of the Shard. While none matches, the workspace stays Scheduling.
	// +optional
	Selector *metav1.LabelSelector `json:"selector,omitempty"`
}

// Mount would serve a workspace from another API server. It is not supported, and is
// declared so that it is refused by name and not dropped.
type Mount struct {
	// ref is the object that describes the other server.
	Reference ObjectReference `json:"ref"`
}

// ObjectReference points to an object of any kind in the same workspace.
type ObjectReference struct {
	// apiVersion is the object's group and version.
	APIVersion string `json:"apiVersion"`

	// kind is the object's kind.
	Kind string `json:"kind"`

	// name is the object's name.
	Name string `json:"name"`

	// namespace is the object's namespace, if it has one.
	// +optional
	Namespace string `json:"namespace,omitempty"`
}

// WorkspaceStatus tells where a workspace is in its life.
type WorkspaceStatus struct {
	// phase is Scheduling, Initializing, Ready, Unavailable, Terminating or Deleting.
	// +optional
	Phase corev1alpha1.LogicalClusterPhaseType `json:"phase,omitempty"`

	// conditions say what the workspace is waiting for, if anything: WorkspaceScheduled,
	// WorkspaceInitialized and WorkspaceContentDeleted.
	// +optional
	// +listType=map
	// +listMapKey=type
	// +patchStrategy=merge
	// +patchMergeKey=type
	Conditions conditions.Conditions `json:"conditions,omitempty" patchStrategy:"merge" patchMergeKey:"type"`

	// initializers have yet to finish. The workspace is closed to tenants until none is left.
	// +optional
	// +listType=atomic
	Initializers []corev1alpha1.LogicalClusterInitializer `json:"initializers,omitempty"`

	// terminators must finish before a deleted workspace loses its content.
	// +optional
	// +listType=atomic
	Terminators []corev1alpha1.LogicalClusterTerminator `json:"terminators,omitempty"`
}

// WorkspaceList is one page of Workspaces.
//
// +k8s:deepcopy-gen:interfaces=k8s.io/apimachinery/pkg/runtime.Object
type WorkspaceList struct {
	metav1.TypeMeta `json:",inline"`

	// metadata holds the resource version and the token for the next page.
	// +optional
	metav1.ListMeta `json:"metadata"`

	// items are the Workspaces.
	Items []Workspace `json:"items"`
}
