package v1alpha1

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/sdk/apis/conditions"
)

// The conditions of an APIExportEndpointSlice, and their reasons.
const (
	APIExportValid                  conditions.ConditionType = "APIExportValid"
	PartitionValid                  conditions.ConditionType = "PartitionValid"
	APIExportEndpointSliceURLsReady conditions.ConditionType = "EndpointURLsReady"

	APIExportNotFoundReason         = "APIExportNotFound"
	PartitionInvalidReferenceReason = "PartitionInvalidReference"
)

// APIExportEndpointSlice lists the URLs at which an APIExport's provider reaches its consumers.
// Each export gets one of its own name; make more to split the shards between controllers.
//
// +k8s:deepcopy-gen:interfaces=k8s.io/apimachinery/pkg/runtime.Object
type APIExportEndpointSlice struct {
	metav1.TypeMeta `json:",inline"`

	// metadata holds the name, labels and annotations.
	// +optional
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// spec picks the export and the shards.
	// +optional
	Spec APIExportEndpointSliceSpec `json:"spec,omitempty"`

	// status holds the URLs. Only the server writes it.
	// +optional
	Status APIExportEndpointSliceStatus `json:"status,omitempty"`
}

// APIExportEndpointSliceSpec picks an export and some shards.
type APIExportEndpointSliceSpec struct {
	// export cannot change. Naming one in another workspace takes the verb "bind" on it.
	APIExport ExportBindingReference `json:"export"`

	// partition names a Partition beside the slice, whose shards alone are listed.
	// +optional
	Partition string `json:"partition,omitempty"`
}

// ExportBindingReference points to an APIExport.
type ExportBindingReference struct {
	// path is the export's workspace. The default is that of the object with the reference.
	// +optional
	Path string `json:"path,omitempty"`

	// name is the export's name.
	Name string `json:"name"`
}

// APIExportEndpointSliceStatus holds a provider's URLs.
type APIExportEndpointSliceStatus struct {
	// conditions say whether the export and the partition were found.
	// +optional
	// +listType=map
	// +listMapKey=type
	// +patchStrategy=merge
	// +patchMergeKey=type
	Conditions conditions.Conditions `json:"conditions,omitempty" patchStrategy:"merge" patchMergeKey:"type"`

	// endpoints has one entry for each shard on which the export is bound.
	// +optional
	// +listType=atomic
	APIExportEndpoints []APIExportEndpoint `json:"endpoints,omitempty"`

	// shardSelector is the partition's selector, as text.
	// +optional
	ShardSelector string `json:"shardSelector,omitempty"`
}

// APIExportEndpoint is a provider's way in to one shard.
type APIExportEndpoint struct {
	// url is the endpoint. Append /clusters/* to list and watch, or /clusters/<id> to work in one consumer.
	URL string `json:"url"`
}

// APIExportEndpointSliceList is one page of APIExportEndpointSlices.
//
// +k8s:deepcopy-gen:interfaces=k8s.io/apimachinery/pkg/runtime.Object
type APIExportEndpointSliceList struct {
	metav1.TypeMeta `json:",inline"`

	// metadata holds the resource version and the token for the next page.
	// +optional
	metav1.ListMeta `json:"metadata"`

	// items are the APIExportEndpointSlices.
	Items []APIExportEndpointSlice `json:"items"`
}
