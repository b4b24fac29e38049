package rbac

import (
	"maps"
	"slices"

	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/util/sets"
)

// Aggregate returns the rules that a role amounts to. For an aggregated role
// these are the distinct rules of the candidates that it selects, directly or
// through other aggregated roles; what such a role has stored does not count.
func Aggregate(role *rbacv1.ClusterRole, candidates map[string]*rbacv1.ClusterRole) []rbacv1.PolicyRule {
	if role.AggregationRule == nil {
		return role.Rules
	}
	var (
		rules   []rbacv1.PolicyRule
		names   = slices.Sorted(maps.Keys(candidates))
		visited = sets.New(role.Name)
		seen    = sets.New[string]()
		collect func(*rbacv1.ClusterRole)
	)
	collect = func(role *rbacv1.ClusterRole) {
		if role.AggregationRule == nil {
			for _, rule := range role.Rules {
				if text := rule.String(); !seen.Has(text) {
					seen.Insert(text)
					rules = append(rules, rule)
				}
			}
			return
		}
		for i := range role.AggregationRule.ClusterRoleSelectors {
			selector, err := metav1.LabelSelectorAsSelector(&role.AggregationRule.ClusterRoleSelectors[i])
			if err != nil {
				continue
			}
			for _, name := range names {
				if !visited.Has(name) && selector.Matches(labels.Set(candidates[name].Labels)) {
					visited.Insert(name)
					collect(candidates[name])
				}
			}
		}
	}
	collect(role)
	return rules
}
