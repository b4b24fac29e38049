package framework

import (
	"testing"

	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// AccessRole is the ClusterRole that lets a user enter a workspace.
const AccessRole = "system:kcp:workspace:access"

// Grant lets user enter the workspace, and binds the ClusterRoles to them throughout it.
func (w *Workspace) Grant(t testing.TB, user User, clusterRoles ...string) {
	t.Helper()
	for _, role := range append([]string{AccessRole}, clusterRoles...) {
		w.Bind(t, UserSubject(user), role)
	}
}

// GrantRules lets user enter the workspace, and do there what the rules allow.
func (w *Workspace) GrantRules(t testing.TB, user User, rules ...rbacv1.PolicyRule) {
	t.Helper()
	w.Grant(t, user, w.NewRole(t, rules...))
}

// NewRole creates a ClusterRole and returns its name.
func (w *Workspace) NewRole(t testing.TB, rules ...rbacv1.PolicyRule) string {
	t.Helper()
	role := &rbacv1.ClusterRole{ObjectMeta: metav1.ObjectMeta{Name: UniqueName(t)}, Rules: rules}
	_, err := w.Kube(Admin).RbacV1().ClusterRoles().Create(t.Context(), role, metav1.CreateOptions{})
	NoError(t, err, "create a ClusterRole in %s", w.Path)
	return role.Name
}

// Bind creates one ClusterRoleBinding and returns its name. Unlike Grant it does not add access to the workspace.
func (w *Workspace) Bind(t testing.TB, subject rbacv1.Subject, clusterRole string) string {
	t.Helper()
	binding := &rbacv1.ClusterRoleBinding{
		ObjectMeta: metav1.ObjectMeta{Name: UniqueName(t)},
		Subjects:   []rbacv1.Subject{subject},
		RoleRef:    rbacv1.RoleRef{APIGroup: rbacv1.GroupName, Kind: "ClusterRole", Name: clusterRole},
	}
	_, err := w.Kube(Admin).RbacV1().ClusterRoleBindings().Create(t.Context(), binding, metav1.CreateOptions{})
	NoError(t, err, "bind %s to %s in %s", clusterRole, subject.Name, w.Path)
	return binding.Name
}

// UserSubject names a user in a binding.
func UserSubject(user User) rbacv1.Subject {
	return rbacv1.Subject{APIGroup: rbacv1.GroupName, Kind: rbacv1.UserKind, Name: user.Name}
}

// GroupSubject names a group in a binding.
func GroupSubject(group string) rbacv1.Subject {
	return rbacv1.Subject{APIGroup: rbacv1.GroupName, Kind: rbacv1.GroupKind, Name: group}
}

// Rule allows verbs on one resource. To narrow it to some objects, set ResourceNames.
func Rule(group, resource string, verbs ...string) rbacv1.PolicyRule {
	return rbacv1.PolicyRule{APIGroups: []string{group}, Resources: []string{resource}, Verbs: verbs}
}
