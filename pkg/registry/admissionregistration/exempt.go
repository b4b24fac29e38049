package admissionregistration

import (
	v1 "k8s.io/api/admissionregistration/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"

	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

// Exempt reports whether requests for a resource are hidden from every policy
// and webhook, so that a broken one can always be diagnosed and removed.
func Exempt(resource schema.GroupResource, subresource string) bool {
	// Initializers and terminators sign off in the status of the LogicalCluster.
	return exemptGroup(resource.Group) || (resource == corev1alpha1.Resource("logicalclusters") && subresource == "status")
}

// exemptGroup is true of this group, and of the two that hold only reviews.
func exemptGroup(group string) bool {
	return group == v1.GroupName || group == "authentication.k8s.io" || group == "authorization.k8s.io"
}
