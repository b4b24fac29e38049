package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// Partition is a group of shards, so that a controller can serve some shards and leave the rest to another.
//
// +k8s:deepcopy-gen:interfaces=k8s.io/apimachinery/pkg/runtime.Object
type Partition struct {
	metav1.TypeMeta `json:",inline"`

	// metadata holds the name, labels and annotations.
	// +optional
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// spec picks the shards.
	// +optional
	Spec PartitionSpec `json:"spec,omitempty"`
}

// PartitionSpec picks the shards of a Partition.
type PartitionSpec struct {
	// selector is matched against the labels of Shards. Without it, all are picked.
	// +optional
	Selector *metav1.LabelSelector `json:"selector,omitempty"`
}

// PartitionList is one page of Partitions.
//
// +k8s:deepcopy-gen:interfaces=k8s.io/apimachinery/pkg/runtime.Object
type PartitionList struct {
	metav1.TypeMeta `json:",inline"`

	// metadata holds the resource version and the token for the next page.
	// +optional
	metav1.ListMeta `json:"metadata"`

	// items are the Partitions.
	Items []Partition `json:"items"`
}
