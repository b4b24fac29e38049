package v1alpha1

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/sdk/apis/conditions"
)

// The conditions of a PartitionSet, each followed by its reason for being False.
const (
	// PartitionSetValid is True if the spec can be evaluated.
	PartitionSetValid conditions.ConditionType = "PartitionSetValid"
	// PartitionSetInvalidSelectorReason means that shardSelector is malformed.
	PartitionSetInvalidSelectorReason = "InvalidSelector"

	// PartitionsReady is True while the Partitions match the shards.
	PartitionsReady conditions.ConditionType = "PartitionsReady"
	// ErrorGeneratingPartitionsReason means that a Partition could not be written.
	ErrorGeneratingPartitionsReason = "ErrorGeneratingPartitions"
)

// PartitionSet divides shards by their labels. It owns one Partition, in its own workspace,
// for each combination of values that some selected shard has.
//
// +k8s:deepcopy-gen:interfaces=k8s.io/apimachinery/pkg/runtime.Object
type PartitionSet struct {
	metav1.TypeMeta `json:",inline"`

	// metadata holds the name, labels and annotations.
	// +optional
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// spec says which shards are divided, and by what.
	// +optional
	Spec PartitionSetSpec `json:"spec,omitempty"`

	// status reports on the Partitions.
	// +optional
	Status PartitionSetStatus `json:"status,omitempty"`
}

// PartitionSetSpec says which shards are divided, and by what.
type PartitionSetSpec struct {
	// dimensions are the label keys to divide by, such as region.
	// +optional
	// +listType=atomic
	Dimensions []string `json:"dimensions,omitempty"`

	// shardSelector picks the shards to divide. Without it, all are picked.
	// +optional
	ShardSelector *metav1.LabelSelector `json:"shardSelector,omitempty"`
}

// PartitionSetStatus reports on the Partitions of a PartitionSet.
type PartitionSetStatus struct {
	// count is the number of Partitions.
	// +optional
	Count uint `json:"count,omitempty"`

	// conditions are PartitionSetValid and PartitionsReady.
	// +optional
	// +listType=map
	// +listMapKey=type
	// +patchStrategy=merge
	// +patchMergeKey=type
	Conditions conditions.Conditions `json:"conditions,omitempty" patchStrategy:"merge" patchMergeKey:"type"`
}

// PartitionSetList is one page of PartitionSets.
//
// +k8s:deepcopy-gen:interfaces=k8s.io/apimachinery/pkg/runtime.Object
type PartitionSetList struct {
	metav1.TypeMeta `json:",inline"`

	// metadata holds the resource version and the token for the next page.
	// +optional
	metav1.ListMeta `json:"metadata"`

	// items are the PartitionSets.
	Items []PartitionSet `json:"items"`
}
