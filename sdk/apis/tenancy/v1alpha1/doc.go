// Package v1alpha1 holds the kinds of tenancy.kcp.io/v1alpha1:
// Workspace, a child in the tree, and WorkspaceType, the rules it follows.
//
// +k8s:deepcopy-gen=package
// +k8s:openapi-gen=true
// +k8s:openapi-model-package=io.kcp.tenancy.v1alpha1
// +groupName=tenancy.kcp.io
package v1alpha1
