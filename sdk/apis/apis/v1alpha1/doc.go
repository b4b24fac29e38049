// Package v1alpha1 holds the kinds of apis.kcp.io/v1alpha1: APIResourceSchema, which
// defines a resource for export, and APIExportEndpointSlice, which tells a provider where its consumers are.
//
// +k8s:deepcopy-gen=package
// +k8s:openapi-gen=true
// +k8s:openapi-model-package=io.kcp.apis.v1alpha1
// +groupName=apis.kcp.io
package v1alpha1
