// Package escalation keeps users from granting, through a role or a binding,
// what they do not hold themselves, unless they have the verb escalate or bind.
package escalation

import (
	"context"
	"fmt"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	rbacv1 "k8s.io/api/rbac/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apiserver/pkg/admission"
	"k8s.io/apiserver/pkg/authorization/authorizer"
	"k8s.io/component-helpers/auth/rbac/validation"

	"arbor.dev/arbor/pkg/authz"
	"arbor.dev/arbor/pkg/authz/rbac"
	"arbor.dev/arbor/staging/multicluster"
)

const (
	// maxPermissions bounds the check, which multiplies out each rule's lists.
	maxPermissions = 100_000
	// maxComparisons bounds those permissions times the size of the rules that are held.
	maxComparisons = 500_000_000
	// namedAtMost bounds the refusal.
	namedAtMost = 20
)

var everything = []rbacv1.PolicyRule{
	{Verbs: []string{"*"}, APIGroups: []string{"*"}, Resources: []string{"*"}},
	{Verbs: []string{"*"}, NonResourceURLs: []string{"*"}},
}

type plugin struct {
	*admission.Handler
	authorizer authorizer.Authorizer
	policies   *authz.Policies
}

// New makes the plugin. It validates, so it sees an object as it will be stored.
func New(a authorizer.Authorizer, policies *authz.Policies) admission.ValidationInterface {
	return &plugin{Handler: admission.NewHandler(admission.Create, admission.Update), authorizer: a, policies: policies}
}

func (p *plugin) Validate(ctx context.Context, a admission.Attributes, _ admission.ObjectInterfaces) error {
	if a.GetResource().Group != rbacv1.GroupName || onlyLifecycleChanged(a.GetObject(), a.GetOldObject()) {
		return nil
	}
	cluster, ok := multicluster.ClusterFrom(ctx)
	if !ok {
		return multicluster.ErrNoCluster
	}
	c := check{plugin: p, request: a, cluster: cluster}
	switch obj := a.GetObject().(type) {
	case *rbacv1.Role:
		return c.role(ctx, obj.Rules)
	case *rbacv1.ClusterRole:
		// An aggregated role can come to hold any rule.
		if old, _ := a.GetOldObject().(*rbacv1.ClusterRole); obj.AggregationRule != nil || (old != nil && old.AggregationRule != nil) {
			return c.role(ctx, everything)
		}
		return c.role(ctx, obj.Rules)
	case *rbacv1.RoleBinding:
		return c.binding(ctx, obj.RoleRef)
	case *rbacv1.ClusterRoleBinding:
		return c.binding(ctx, obj.RoleRef)
	}
	return nil
}

// onlyLifecycleChanged lets anyone who may update an object change its
// finalizers and owners, which grants nothing.
func onlyLifecycleChanged(obj, old runtime.Object) bool {
	if old == nil {
		return false
	}
	stripped := func(obj runtime.Object) runtime.Object {
		obj = obj.DeepCopyObject()
		meta := obj.(metav1.Object)
		meta.SetFinalizers(nil)
		meta.SetOwnerReferences(nil)
		meta.SetManagedFields(nil)
		return obj
	}
	return equality.Semantic.DeepEqual(stripped(obj), stripped(old))
}

type check struct {
	*plugin
	request admission.Attributes
	cluster logicalcluster.Name
}

func (c check) may(ctx context.Context, verb, resource, name string) bool {
	decision, _, _ := c.authorizer.Authorize(ctx, authorizer.AttributesRecord{
		User: c.request.GetUserInfo(), Verb: verb, ResourceRequest: true,
		APIGroup: rbacv1.GroupName, APIVersion: "*", Resource: resource, Namespace: c.request.GetNamespace(), Name: name,
	})
	return decision == authorizer.DecisionAllow
}

func (c check) role(ctx context.Context, rules []rbacv1.PolicyRule) error {
	if c.may(ctx, "escalate", c.request.GetResource().Resource, c.request.GetName()) {
		return nil
	}
	view, err := c.policies.View(ctx, c.cluster, c.request.GetNamespace())
	if err != nil {
		return err
	}
	return c.holds(ctx, view, rules)
}

func (c check) binding(ctx context.Context, role rbacv1.RoleRef) error {
	resource := strings.ToLower(role.Kind) + "s"
	if c.may(ctx, "bind", resource, role.Name) {
		return nil
	}
	view, err := c.policies.View(ctx, c.cluster, c.request.GetNamespace())
	if err != nil {
		return err
	}
	rules, exists := view.Rules(role)
	if !exists {
		return apierrors.NewNotFound(rbacv1.Resource(resource), role.Name)
	}
	return c.holds(ctx, view, rules)
}

func (c check) holds(ctx context.Context, view rbac.View, wanted []rbacv1.PolicyRule) error {
	u := c.request.GetUserInfo()
	n := countPermissions(wanted)
	if n > maxPermissions {
		return admission.NewForbidden(c.request, fmt.Errorf(
			"the rules multiply out to more than %d permissions, too many to compare with those of user %q; split the role", maxPermissions, u.GetName()))
	}
	var held []rbacv1.PolicyRule
	var heldBytes float64
	for rules := range authz.Grants(ctx, view, c.cluster, u) {
		for i := range rules {
			heldBytes += float64(rules[i].Size())
		}
		if max(n, 100)*heldBytes > maxComparisons {
			return admission.NewForbidden(c.request, fmt.Errorf(
				"the rules and those of user %q are too many to compare; split the role, or grant the user the verb escalate or bind", u.GetName()))
		}
		held = append(held, rules...)
	}
	covered, missing := validation.Covers(held, wanted)
	if covered {
		return nil
	}
	return admission.NewForbidden(c.request, fmt.Errorf(
		"user %q (groups=%q) is attempting to grant RBAC permissions not currently held: %s", u.GetName(), u.GetGroups(), describe(missing)))
}

func countPermissions(rules []rbacv1.PolicyRule) float64 {
	var n float64
	for _, rule := range rules {
		objects := float64(len(rule.APIGroups)) * float64(len(rule.Resources)) * float64(max(len(rule.ResourceNames), 1))
		n += float64(len(rule.Verbs)) * (objects + float64(len(rule.NonResourceURLs)))
	}
	return n
}

// describe lists rules that have one entry in each of their lists.
func describe(rules []rbacv1.PolicyRule) string {
	var parts []string
	for i, rule := range rules {
		if i == namedAtMost {
			parts = append(parts, fmt.Sprintf("and %d more", len(rules)-i))
			break
		}
		target := strings.Join(rule.NonResourceURLs, "") + strings.Join(rule.Resources, "")
		if group := strings.Join(rule.APIGroups, ""); group != "" {
			target += "." + group
		}
		parts = append(parts, strings.TrimSpace(fmt.Sprintf("%s %s %s", strings.Join(rule.Verbs, ""), target, strings.Join(rule.ResourceNames, ""))))
	}
	return strings.Join(parts, ", ")
}
