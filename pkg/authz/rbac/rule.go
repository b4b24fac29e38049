// Package rbac evaluates Kubernetes RBAC. It does no I/O: callers bring the policies.
package rbac

import (
	"slices"
	"strings"

	rbacv1 "k8s.io/api/rbac/v1"
	"k8s.io/apiserver/pkg/authorization/authorizer"
)

// Allows reports whether any of the rules allows the request.
func Allows(rules []rbacv1.PolicyRule, request authorizer.Attributes) bool {
	for i := range rules {
		if allows(&rules[i], request) {
			return true
		}
	}
	return false
}

func allows(rule *rbacv1.PolicyRule, request authorizer.Attributes) bool {
	if !includes(rule.Verbs, request.GetVerb()) {
		return false
	}
	if !request.IsResourceRequest() {
		return slices.ContainsFunc(rule.NonResourceURLs, func(pattern string) bool {
			if strings.HasSuffix(pattern, "*") {
				return strings.HasPrefix(request.GetPath(), strings.TrimRight(pattern, "*"))
			}
			return pattern == request.GetPath()
		})
	}
	if !includes(rule.APIGroups, request.GetAPIGroup()) {
		return false
	}
	if len(rule.ResourceNames) > 0 && !slices.Contains(rule.ResourceNames, request.GetName()) {
		return false
	}
	if sub := request.GetSubresource(); sub != "" {
		return includes(rule.Resources, request.GetResource()+"/"+sub) || slices.Contains(rule.Resources, "*/"+sub)
	}
	return includes(rule.Resources, request.GetResource())
}

func includes(granted []string, wanted string) bool {
	return slices.Contains(granted, "*") || slices.Contains(granted, wanted)
}
