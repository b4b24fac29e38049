// Package quota serves ResourceQuotas, and says what one counts.
// pkg/admission/quota enforces them, and pkg/controller/quota reports their use.
package quota

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apiserver/pkg/authorization/authorizer"
	"k8s.io/apiserver/pkg/endpoints/request"

	"arbor.dev/arbor/pkg/registry"
)

// ClusterScopedAnnotation, set to "true", makes a quota count in the whole
// workspace: cluster-scoped objects, and those of every namespace.
const ClusterScopedAnnotation = "experimental.quota.kcp.io/cluster-scoped"

var quotas = corev1.SchemeGroupVersion.WithResource("resourcequotas")

// Install adds the kind. The authorizer decides who may write a quota that
// reaches beyond its namespace.
func Install(r *registry.Registry, a authorizer.Authorizer) (*registry.Store[*corev1.ResourceQuota], error) {
	return registry.Add(r, registry.Kind[*corev1.ResourceQuota]{
		Resource:            quotas,
		New:                 func() *corev1.ResourceQuota { return &corev1.ResourceQuota{} },
		NewList:             func() runtime.Object { return &corev1.ResourceQuotaList{} },
		Namespaced:          true,
		ShortNames:          []string{"quota"},
		ReturnDeleted:       true,
		QualifiedFinalizers: true,
		Default:             roundToMillis,
		Admit: func(ctx context.Context, q *corev1.ResourceQuota) error {
			return admitReach(ctx, a, "create", q)
		},
		AdmitUpdate: func(ctx context.Context, q, old *corev1.ResourceQuota) error {
			if Namespace(old) == "" && sameSpec(q, old) {
				return nil
			}
			return admitReach(ctx, a, "update", q)
		},
		Validate:       validate,
		ValidateUpdate: validateUpdate,
		Warnings:       warnings,
		Status: &registry.Status[*corev1.ResourceQuota]{
			Copy:     func(to, from *corev1.ResourceQuota) { to.Status = from.Status },
			Validate: validateStatus,
		},
		Columns: []registry.Column[*corev1.ResourceQuota]{
			registry.NameColumn[*corev1.ResourceQuota](),
			{Name: "Request", Description: "Use and bound of counts and requests.", Cell: func(q *corev1.ResourceQuota) any { return usage(q, false) }},
			{Name: "Limit", Description: "Use and bound of limits.", Cell: func(q *corev1.ResourceQuota) any { return usage(q, true) }},
			registry.AgeColumn[*corev1.ResourceQuota](),
		},
	})
}

// Namespace is the one that a quota counts in, or "" for the whole workspace.
func Namespace(q *corev1.ResourceQuota) string {
	if q.Annotations[ClusterScopedAnnotation] == "true" {
		return ""
	}
	return q.Namespace
}

// Counted returns the resource whose objects an entry of a quota's spec.hard
// counts. It reports false for compute resources, and for a quota with scopes:
// both are about Pods and volumes, of which there are none.
func Counted(q *corev1.ResourceQuota, name corev1.ResourceName) (schema.GroupResource, bool) {
	if selector := q.Spec.ScopeSelector; len(q.Spec.Scopes) > 0 || (selector != nil && len(selector.MatchExpressions) > 0) {
		return schema.GroupResource{}, false
	}
	switch name {
	case corev1.ResourceConfigMaps, corev1.ResourceSecrets, corev1.ResourceQuotas:
		return schema.GroupResource{Resource: string(name)}, true
	}
	qualified, isCount := strings.CutPrefix(string(name), "count/")
	return schema.ParseGroupResource(qualified), isCount
}

// admitReach keeps someone who manages one namespace from limiting the others,
// and from reading their counts.
func admitReach(ctx context.Context, a authorizer.Authorizer, verb string, q *corev1.ResourceQuota) error {
	if q.Annotations[ClusterScopedAnnotation] != "true" {
		return nil
	}
	u, _ := request.UserFrom(ctx)
	if info, ok := request.RequestInfoFrom(ctx); ok && info.Verb == "patch" {
		verb = info.Verb
	}
	decision, _, err := a.Authorize(ctx, authorizer.AttributesRecord{
		User: u, Verb: verb, ResourceRequest: true, APIVersion: quotas.Version, Resource: quotas.Resource,
	})
	if decision == authorizer.DecisionAllow {
		return nil
	}
	return apierrors.NewForbidden(quotas.GroupResource(), q.Name, errors.Join(err, fmt.Errorf(
		"with the annotation %s a quota holds in the whole workspace, so it takes the verb %s on resourcequotas in all namespaces", ClusterScopedAnnotation, verb)))
}

func roundToMillis(q *corev1.ResourceQuota) {
	for _, list := range []corev1.ResourceList{q.Spec.Hard, q.Status.Hard, q.Status.Used} {
		for name, quantity := range list {
			quantity.RoundUp(resource.Milli)
			list[name] = quantity
		}
	}
}

func usage(q *corev1.ResourceQuota, limits bool) string {
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(q.Status.Hard)) {
		if strings.HasPrefix(string(name), "limits.") == limits {
			used, hard := q.Status.Used[name], q.Status.Hard[name]
			parts = append(parts, fmt.Sprintf("%s: %s/%s", name, &used, &hard))
		}
	}
	return strings.Join(parts, ", ")
}
