package namespace

import (
	"slices"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/pkg/purge"
)

// outcome is how one sweep of a namespace went.
type outcome struct {
	discoveryErr error
	deletionErr  error
	remaining    purge.Remaining
}

func (o outcome) emptied() bool {
	return o.discoveryErr == nil && o.deletionErr == nil && o.remaining.Empty()
}

// setConditions sets Kubernetes' five conditions. Each is True while something
// is in the way. A sweep that failed says nothing about what it did not get to.
func (o outcome) setConditions(status *corev1.NamespaceStatus) {
	set := func(kind corev1.NamespaceConditionType, value corev1.ConditionStatus, reason, message string) {
		setCondition(status, corev1.NamespaceCondition{Type: kind, Status: value, Reason: reason, Message: message})
	}
	if o.discoveryErr != nil {
		set(corev1.NamespaceDeletionDiscoveryFailure, corev1.ConditionTrue, "DiscoveryFailed", o.discoveryErr.Error())
		return
	}
	set(corev1.NamespaceDeletionDiscoveryFailure, corev1.ConditionFalse, "ResourcesDiscovered", "The workspace's resources are known")
	set(corev1.NamespaceDeletionGVParsingFailure, corev1.ConditionFalse, "ParsedGroupVersions", "The workspace's API groups are known")
	if o.deletionErr != nil {
		set(corev1.NamespaceDeletionContentFailure, corev1.ConditionTrue, "ContentDeletionFailed", o.deletionErr.Error())
		return
	}
	set(corev1.NamespaceDeletionContentFailure, corev1.ConditionFalse, "ContentDeleted", "Every object is gone or marked for deletion")
	if o.remaining.Empty() {
		set(corev1.NamespaceContentRemaining, corev1.ConditionFalse, "ContentRemoved", "No object remains")
		set(corev1.NamespaceFinalizersRemaining, corev1.ConditionFalse, "ContentHasNoFinalizers", "No object waits for a finalizer")
		return
	}
	set(corev1.NamespaceContentRemaining, corev1.ConditionTrue, "SomeResourcesRemain", "Objects remain: "+o.remaining.Resources.String())
	set(corev1.NamespaceFinalizersRemaining, corev1.ConditionTrue, "SomeFinalizersRemain", "Objects wait for finalizers: "+o.remaining.Finalizers.String())
}

func setCondition(status *corev1.NamespaceStatus, condition corev1.NamespaceCondition) {
	condition.LastTransitionTime = metav1.Now()
	i := slices.IndexFunc(status.Conditions, func(c corev1.NamespaceCondition) bool { return c.Type == condition.Type })
	if i < 0 {
		status.Conditions = append(status.Conditions, condition)
		return
	}
	if status.Conditions[i].Status == condition.Status {
		condition.LastTransitionTime = status.Conditions[i].LastTransitionTime
	}
	status.Conditions[i] = condition
}
