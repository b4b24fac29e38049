// Package v1alpha1 holds the kinds of core.kcp.io/v1alpha1:
// LogicalCluster, a workspace seen from inside, and Shard, a server that stores them.
//
// +k8s:deepcopy-gen=package
// +k8s:openapi-gen=true
// +k8s:openapi-model-package=io.kcp.core.v1alpha1
// +groupName=core.kcp.io
package v1alpha1
