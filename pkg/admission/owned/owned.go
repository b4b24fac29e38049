// Package owned guards the metadata that the server keeps on Workspaces and
// LogicalClusters. A client may leave it out or send it back unchanged, as
// `kubectl replace` and `kubectl edit` do, but cannot set it.
package owned

import (
	"maps"
	"slices"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation/field"

	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

const (
	// ClusterAnnotation holds the ID of a Workspace's logical cluster from the
	// start, so that a crash cannot lead to a second one.
	ClusterAnnotation = internalPrefix + "cluster"
	// ParentShardAnnotation, on a LogicalCluster, names the shard that holds its Workspace.
	ParentShardAnnotation = internalPrefix + "parent-shard"
	// TypeClustersAnnotation has the IDs, between spaces, of the workspaces that held a
	// workspace's types when it was created. Its ancestors are left out.
	TypeClustersAnnotation = internalPrefix + "type-clusters"
	// FixedGroupsAnnotation marks a LogicalCluster whose required groups came from above.
	FixedGroupsAnnotation = internalPrefix + "required-groups-fixed"

	// Message is the refusal of a client's value.
	Message = "is set by the server; leave it out or unchanged"

	internalPrefix = "internal.tenancy.kcp.io/"
)

// AnnotationsPath is where errors about annotations point.
var AnnotationsPath = field.NewPath("metadata", "annotations")

func isOwned(annotation string) bool {
	switch annotation {
	case corev1alpha1.LogicalClusterPathAnnotationKey, corev1alpha1.LogicalClusterShardAnnotationKey, tenancyv1alpha1.ExperimentalWorkspaceOwnerAnnotationKey:
		return true
	}
	return strings.HasPrefix(annotation, internalPrefix)
}

// Keep gives obj the server's annotations and finalizer as old has them, and
// reports each annotation that obj tried to set. On a create, old is empty.
func Keep(obj, old *metav1.ObjectMeta) (errs field.ErrorList) {
	for _, key := range slices.Sorted(maps.Keys(obj.Annotations)) {
		if was, existed := old.Annotations[key]; isOwned(key) && (!existed || was != obj.Annotations[key]) {
			errs = append(errs, field.Forbidden(AnnotationsPath.Key(key), Message))
		}
	}
	for key, value := range old.Annotations {
		if isOwned(key) {
			metav1.SetMetaDataAnnotation(obj, key, value)
		}
	}
	if slices.Contains(old.Finalizers, corev1alpha1.LogicalClusterFinalizerName) {
		Hold(obj)
	}
	return errs
}

// Hold adds the finalizer that keeps an object until its content is gone.
func Hold(obj *metav1.ObjectMeta) {
	if !slices.Contains(obj.Finalizers, corev1alpha1.LogicalClusterFinalizerName) {
		obj.Finalizers = append(obj.Finalizers, corev1alpha1.LogicalClusterFinalizerName)
	}
}

// Release removes that finalizer.
func Release(obj *metav1.ObjectMeta) {
	obj.Finalizers = slices.DeleteFunc(obj.Finalizers, func(f string) bool { return f == corev1alpha1.LogicalClusterFinalizerName })
}

// KeepValue is Keep for one field.
func KeepValue(path *field.Path, value *string, old string) field.ErrorList {
	if *value != "" && *value != old {
		return field.ErrorList{field.Forbidden(path, Message)}
	}
	*value = old
	return nil
}
