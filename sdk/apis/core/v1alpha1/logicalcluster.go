package v1alpha1

import (
	authenticationv1 "k8s.io/api/authentication/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"arbor.dev/arbor/sdk/apis/conditions"
)

const (
	// LogicalClusterName is the name of the one LogicalCluster in each workspace.
	LogicalClusterName = "cluster"

	// LogicalClusterFinalizerName keeps a Workspace until its logical cluster is gone.
	LogicalClusterFinalizerName = "core.kcp.io/logicalcluster"

	// ClusterAnnotationKey is on every object that the server returns, and holds
	// the ID of the object's logical cluster.
	ClusterAnnotationKey = "kcp.io/cluster"

	// LogicalClusterPathAnnotationKey holds a LogicalCluster's path from the root, such as root:acme:web.
	LogicalClusterPathAnnotationKey = "kcp.io/path"

	// LogicalClusterShardAnnotationKey names the shard that stores a Workspace's or LogicalCluster's content.
	LogicalClusterShardAnnotationKey = "core.kcp.io/shard"

	// RequiredGroupsAnnotationKey on a LogicalCluster lists the groups that a user needs
	// in order to enter, on top of RBAC: "a,b;c" means a and b, or c.
	RequiredGroupsAnnotationKey = "authorization.kcp.io/required-groups"
)

// LogicalClusterPhaseType is a stage in the life of a workspace.
type LogicalClusterPhaseType string

const (
	// LogicalClusterPhaseScheduling means that no shard holds the workspace yet.
	LogicalClusterPhaseScheduling LogicalClusterPhaseType = "Scheduling"
	// LogicalClusterPhaseInitializing means that initializers are at work, and tenants cannot enter.
	LogicalClusterPhaseInitializing LogicalClusterPhaseType = "Initializing"
	// LogicalClusterPhaseReady means that the workspace is open.
	LogicalClusterPhaseReady LogicalClusterPhaseType = "Ready"
	// LogicalClusterPhaseUnavailable means that the workspace was Ready and cannot be served now.
	LogicalClusterPhaseUnavailable LogicalClusterPhaseType = "Unavailable"
	// LogicalClusterPhaseTerminating means that the workspace was deleted and waits for terminators.
	LogicalClusterPhaseTerminating LogicalClusterPhaseType = "Terminating"
	// LogicalClusterPhaseDeleting means that the workspace's children and content are being removed.
	LogicalClusterPhaseDeleting LogicalClusterPhaseType = "Deleting"
)

// LogicalClusterInitializer names something that must finish before a workspace is Ready.
// A WorkspaceType's is "<cluster ID of the type's workspace>:<type name>".
type LogicalClusterInitializer string

// LogicalClusterTerminator names something that must finish before a deleted workspace
// loses its content. It has the same form as an initializer.
type LogicalClusterTerminator string

// LogicalCluster describes the workspace that it is in. Each workspace has exactly one,
// named "cluster", which the server keeps and tenants can only read.
//
// +k8s:deepcopy-gen:interfaces=k8s.io/apimachinery/pkg/runtime.Object
type LogicalCluster struct {
	metav1.TypeMeta `json:",inline"`

	// metadata holds the name, labels and annotations.
	// +optional
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// spec records how the workspace came to be.
	// +optional
	Spec LogicalClusterSpec `json:"spec,omitempty"`

	// status tells where the workspace is in its life.
	// +optional
	Status LogicalClusterStatus `json:"status,omitempty"`
}

// LogicalClusterSpec records how a workspace came to be.
type LogicalClusterSpec struct {
	// directlyDeletable is not supported, and true is refused: to delete a logical
	// cluster, delete its Workspace.
	// +optional
	DirectlyDeletable bool `json:"directlyDeletable,omitempty"`

	// owner is the Workspace in the parent that stands for this logical cluster. The root has none.
	// +optional
	Owner *LogicalClusterOwner `json:"owner,omitempty"`

	// createdBy is the user who created the workspace and became its first admin.
	// +optional
	CreatedBy *OwnerUserInfo `json:"createdBy,omitempty"`

	// initializers are all that the workspace started with; status.initializers has those still at work.
	// +optional
	// +listType=atomic
	Initializers []LogicalClusterInitializer `json:"initializers,omitempty"`

	// terminators are all that the workspace started with; status.terminators has those yet to finish.
	// +optional
	// +listType=atomic
	Terminators []LogicalClusterTerminator `json:"terminators,omitempty"`
}

// LogicalClusterOwner points to the object, in another logical cluster, that a logical cluster belongs to.
//
// +structType=atomic
type LogicalClusterOwner struct {
	// apiVersion is the owner's group and version, such as tenancy.kcp.io/v1alpha1.
	APIVersion string `json:"apiVersion"`

	// resource is the owner's plural resource name, such as workspaces.
	Resource string `json:"resource"`

	// name is the owner's name.
	Name string `json:"name"`

	// namespace is always empty, because a Workspace has none.
	// +optional
	Namespace string `json:"namespace,omitempty"`

	// cluster is the ID of the logical cluster that holds the owner.
	Cluster string `json:"cluster"`

	// uid tells the owner from an earlier or later object of the same name.
	UID types.UID `json:"uid"`
}

// OwnerUserInfo is a user as the server authenticated them at the time.
//
// +structType=atomic
type OwnerUserInfo struct {
	// username is the name that RBAC matches.
	// +optional
	Username string `json:"username,omitempty"`

	// groups are those that the user was in.
	// +optional
	// +listType=atomic
	Groups []string `json:"groups,omitempty"`

	// uid is the authenticator's own identifier for the user, if it has one.
	// +optional
	UID string `json:"uid,omitempty"`

	// extra is whatever else the authenticator said of the user.
	// +optional
	Extra map[string]authenticationv1.ExtraValue `json:"extra,omitempty"`
}

// LogicalClusterStatus tells where a workspace is in its life.
type LogicalClusterStatus struct {
	// URL is the workspace's address, fit to be the server of a kubeconfig.
	// +optional
	URL string `json:"URL,omitempty"`

	// phase is Scheduling, Initializing, Ready, Unavailable, Terminating or Deleting.
	// +optional
	Phase LogicalClusterPhaseType `json:"phase,omitempty"`

	// conditions say what the workspace is waiting for, if anything.
	// +optional
	// +listType=map
	// +listMapKey=type
	// +patchStrategy=merge
	// +patchMergeKey=type
	Conditions conditions.Conditions `json:"conditions,omitempty" patchStrategy:"merge" patchMergeKey:"type"`

	// initializers have yet to finish. Each controller removes its own name, and the
	// workspace becomes Ready when none is left.
	// +optional
	// +listType=atomic
	Initializers []LogicalClusterInitializer `json:"initializers,omitempty"`

	// terminators must finish once the workspace is deleted. Each controller removes its
	// own name, and the content is removed when none is left.
	// +optional
	// +listType=atomic
	Terminators []LogicalClusterTerminator `json:"terminators,omitempty"`
}

// LogicalClusterList is one page of LogicalClusters.
//
// +k8s:deepcopy-gen:interfaces=k8s.io/apimachinery/pkg/runtime.Object
type LogicalClusterList struct {
	metav1.TypeMeta `json:",inline"`

	// metadata holds the resource version and the token for the next page.
	// +optional
	metav1.ListMeta `json:"metadata"`

	// items are the LogicalClusters.
	Items []LogicalCluster `json:"items"`
}
