// Package v1alpha2 holds the kinds of apis.kcp.io/v1alpha2: APIExport, by which a
// provider offers an API, and APIBinding, by which a consumer takes it.
//
// +k8s:deepcopy-gen=package
// +k8s:openapi-gen=true
// +k8s:openapi-model-package=io.kcp.apis.v1alpha2
// +groupName=apis.kcp.io
package v1alpha2
