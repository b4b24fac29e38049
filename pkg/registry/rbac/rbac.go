// Package rbac serves roles and their bindings. Who may write which of them is
// decided in admission, and what they grant in package authz.
package rbac

import (
	rbacv1 "k8s.io/api/rbac/v1"
	"k8s.io/apimachinery/pkg/api/validate/content"

	"arbor.dev/arbor/pkg/registry"
)

// Stores give the server access to the group's objects.
type Stores struct {
	Roles               *registry.Store[*rbacv1.Role]
	RoleBindings        *registry.Store[*rbacv1.RoleBinding]
	ClusterRoles        *registry.Store[*rbacv1.ClusterRole]
	ClusterRoleBindings *registry.Store[*rbacv1.ClusterRoleBinding]
}

// Install adds the group to a registry.
func Install(r *registry.Registry) (*Stores, error) {
	var (
		s   Stores
		err error
	)
	if s.Roles, err = add(r, roles()); err != nil {
		return nil, err
	}
	if s.RoleBindings, err = add(r, roleBindings()); err != nil {
		return nil, err
	}
	if s.ClusterRoles, err = add(r, clusterRoles()); err != nil {
		return nil, err
	}
	if s.ClusterRoleBindings, err = add(r, clusterRoleBindings()); err != nil {
		return nil, err
	}
	return &s, nil
}

// add sets what the four kinds have in common.
func add[T registry.Object](r *registry.Registry, kind registry.Kind[T]) (*registry.Store[T], error) {
	kind.ValidateName = func(name string, _ bool) []string { return content.IsPathSegmentName(name) }
	kind.QualifiedFinalizers, kind.CreateOnUpdate, kind.Sustaining = true, true, true
	return registry.Add(r, kind)
}
