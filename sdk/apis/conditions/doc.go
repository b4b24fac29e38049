// Package conditions holds the status conditions that Arbor's kinds share, and
// the methods that read and change a list of them.
//
// +k8s:deepcopy-gen=package
// +k8s:openapi-gen=true
// +k8s:openapi-model-package=io.kcp.conditions.v1alpha1
package conditions
