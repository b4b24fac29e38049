// Package v1alpha1 holds the kinds of topology.kcp.io/v1alpha1:
// Partition, a group of shards, and PartitionSet, which makes such groups from labels.
//
// +k8s:deepcopy-gen=package
// +k8s:openapi-gen=true
// +k8s:openapi-model-package=io.kcp.topology.v1alpha1
// +groupName=topology.kcp.io
package v1alpha1
