package transfer

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"

	apisv1alpha2 "arbor.dev/arbor/sdk/apis/apis/v1alpha2"
)

const consumerPrefix = apisv1alpha2.MaximalPermissionPolicyRBACUserGroupPrefix

// subjectPrefixes are followed by a cluster's ID in the name of a user or group.
var subjectPrefixes = []string{
	"system:cluster:", "system:kcp:serviceaccount:", consumerPrefix + "system:cluster:", consumerPrefix + "system:kcp:serviceaccount:",
}

// move says where the exported workspaces are now.
type move struct {
	from, to string
	// paths has the old path of each exported cluster, and clusters its new ID once it has one, by its old ID.
	paths, clusters map[string]string
}

// target is where the objects of a section go. Inspect has seen to it that its path starts with from.
func (m *move) target(s *section) logicalcluster.Path {
	return logicalcluster.NewPath(m.to + strings.TrimPrefix(s.Path, m.from))
}

// path returns the new path of a workspace that was exported. Any other stays as it is.
func (m *move) path(old string) string {
	path := old
	if id, _, _ := strings.Cut(old, ":"); m.paths[id] != "" {
		path = m.paths[id] + old[len(id):]
	}
	if rest, ok := strings.CutPrefix(path, m.from); ok && (rest == "" || rest[0] == ':') {
		return m.to + rest
	}
	return old
}

// subject hands what was granted to an exported workspace's ServiceAccounts to those of its copy.
func (m *move) subject(name string) (string, error) {
	for _, prefix := range subjectPrefixes {
		rest, ok := strings.CutPrefix(name, prefix)
		id, _, _ := strings.Cut(rest, ":")
		if !ok || m.paths[id] == "" {
			continue
		}
		if m.clusters[id] == "" {
			return "", fmt.Errorf("it names accounts of %s, which has not been imported", m.paths[id])
		}
		return prefix + m.clusters[id] + rest[len(id):], nil
	}
	return name, nil
}

// adapt returns an object as it is to be created: without owners, without all that the server
// sets, and with its references to exported workspaces leading to their copies.
func (m *move) adapt(o *object) (*unstructured.Unstructured, error) {
	old, resource := o.Body, o.resource().GroupResource()
	obj := old.DeepCopy()
	delete(obj.Object, "metadata")
	obj.SetName(old.GetName())
	obj.SetNamespace(old.GetNamespace())
	obj.SetLabels(withoutServerKeys(old.GetLabels()))
	annotations := withoutServerKeys(old.GetAnnotations())
	if finalizers := slices.DeleteFunc(old.GetFinalizers(), serverKeepsFinalizer); len(finalizers) > 0 {
		obj.SetFinalizers(finalizers)
	}
	if o.HasStatus || serverKeepsStatus(resource.Group) {
		delete(obj.Object, "status")
	}

	var err error
	switch resource {
	case logicalClusters:
		delete(obj.Object, "spec")
		obj.SetFinalizers(nil)
	case workspaces:
		unstructured.RemoveNestedField(obj.Object, "spec", "cluster")
		unstructured.RemoveNestedField(obj.Object, "spec", "URL")
	case secrets:
		if obj.Object["type"] == string(corev1.SecretTypeServiceAccountToken) {
			delete(annotations, corev1.ServiceAccountUIDKey)
			for _, key := range []string{corev1.ServiceAccountTokenKey, corev1.ServiceAccountRootCAKey, corev1.ServiceAccountNamespaceKey} {
				unstructured.RemoveNestedField(obj.Object, "data", key)
			}
		}
	case clusterRoles:
		if obj.Object["aggregationRule"] != nil {
			delete(obj.Object, "rules")
		}
	case roleBindings, clusterRoleBindings:
		rewrite(obj.Object, "subjects.name", func(name string) string {
			name, failure := m.subject(name)
			if failure != nil {
				err = failure
			}
			return name
		})
	}
	obj.SetAnnotations(annotations)
	for _, field := range pathFields[resource] {
		rewrite(obj.Object, field, m.path)
	}
	return obj, err
}

func withoutServerKeys(pairs map[string]string) map[string]string {
	if maps.DeleteFunc(pairs, func(key, _ string) bool { return serverKeepsKey(key) }); len(pairs) == 0 {
		return nil
	}
	return pairs
}

// rewrite changes the values of type T at a dotted field of a JSON value, in each item of the lists on the way.
func rewrite[T string | int64](value any, field string, change func(T) T) {
	switch value := value.(type) {
	case []any:
		for _, item := range value {
			rewrite(item, field, change)
		}
	case map[string]any:
		if key, rest, deeper := strings.Cut(field, "."); deeper {
			rewrite(value[key], rest, change)
		} else if old, ok := value[key].(T); ok {
			value[key] = change(old)
		}
	}
}

// statusFor returns the exported status for the new object, whose generations count from the start again.
func statusFor(o *object, generation int64) any {
	status := o.Body.DeepCopy().Object["status"]
	for _, field := range []string{"observedGeneration", "conditions.observedGeneration"} {
		rewrite(status, field, func(observed int64) int64 {
			if observed == o.Body.GetGeneration() {
				return generation
			}
			return generation - 1
		})
	}
	return status
}
