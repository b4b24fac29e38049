package v1alpha1

import (
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/sdk/apis/conditions"
)

const (
	// RootShard is the name of the shard that stores the root workspace.
	RootShard = "root"

	// ShardNameLabel is on every Shard and repeats its name, so that a selector can pick one shard.
	ShardNameLabel = "name"
)

// Shard is a server, or a set of replicas on one etcd, that stores workspaces. Shards
// live in the root workspace, and their labels are what a workspace's location selects.
//
// +k8s:deepcopy-gen:interfaces=k8s.io/apimachinery/pkg/runtime.Object
type Shard struct {
	metav1.TypeMeta `json:",inline"`

	// metadata holds the name, labels and annotations.
	// +optional
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// spec holds the shard's addresses.
	// +optional
	Spec ShardSpec `json:"spec,omitempty"`

	// status is what is known of the shard's health and size.
	// +optional
	Status ShardStatus `json:"status,omitempty"`
}

// ShardSpec holds a shard's addresses.
type ShardSpec struct {
	// baseURL is where other shards reach this one.
	BaseURL string `json:"baseURL"`

	// externalURL is where users reach this shard, often a load balancer. The URLs of its
	// workspaces start with it. The default is baseURL.
	// +optional
	ExternalURL string `json:"externalURL,omitempty"`

	// virtualWorkspaceURL is where controllers reach this shard's /services endpoints.
	// The default is baseURL.
	// +optional
	VirtualWorkspaceURL string `json:"virtualWorkspaceURL,omitempty"`
}

// ShardStatus is what is known of a shard's health and size.
type ShardStatus struct {
	// capacity is how much the shard can hold, by resource name.
	// +optional
	Capacity corev1.ResourceList `json:"capacity,omitempty"`

	// conditions describe the shard's health.
	// +optional
	// +listType=map
	// +listMapKey=type
	// +patchStrategy=merge
	// +patchMergeKey=type
	Conditions conditions.Conditions `json:"conditions,omitempty" patchStrategy:"merge" patchMergeKey:"type"`
}

// ShardList is one page of Shards.
//
// +k8s:deepcopy-gen:interfaces=k8s.io/apimachinery/pkg/runtime.Object
type ShardList struct {
	metav1.TypeMeta `json:",inline"`

	// metadata holds the resource version and the token for the next page.
	// +optional
	metav1.ListMeta `json:"metadata"`

	// items are the Shards.
	Items []Shard `json:"items"`
}
