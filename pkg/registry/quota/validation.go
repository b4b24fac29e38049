package quota

import (
	"context"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apivalidation "k8s.io/apimachinery/pkg/api/validation"
	"k8s.io/apimachinery/pkg/util/sets"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/apimachinery/pkg/util/validation/field"
)

const maxQuantity = 1e100

var (
	specPath   = field.NewPath("spec")
	statusPath = field.NewPath("status")
)

// The names without a domain that a quota may use.
var (
	countNames = sets.New(corev1.ResourcePods, corev1.ResourceQuotas, corev1.ResourceServices, corev1.ResourceReplicationControllers,
		corev1.ResourceSecrets, corev1.ResourceConfigMaps, corev1.ResourcePersistentVolumeClaims,
		corev1.ResourceServicesNodePorts, corev1.ResourceServicesLoadBalancers)
	podNames = sets.New(corev1.ResourcePods, corev1.ResourceCPU, corev1.ResourceMemory,
		corev1.ResourceRequestsCPU, corev1.ResourceRequestsMemory, corev1.ResourceLimitsCPU, corev1.ResourceLimitsMemory)
	storageNames = sets.New(corev1.ResourceRequestsStorage, corev1.ResourceEphemeralStorage,
		corev1.ResourceRequestsEphemeralStorage, corev1.ResourceLimitsEphemeralStorage)
)

// scopeRule is what goes with one scope.
type scopeRule struct {
	names sets.Set[corev1.ResourceName]
	// hasValues says that a selector may use any operator, and not only Exists.
	hasValues bool
	opposite  corev1.ResourceQuotaScope
}

var scopeRules = map[corev1.ResourceQuotaScope]scopeRule{
	corev1.ResourceQuotaScopeTerminating:               {names: podNames, opposite: corev1.ResourceQuotaScopeNotTerminating},
	corev1.ResourceQuotaScopeNotTerminating:            {names: podNames},
	corev1.ResourceQuotaScopeBestEffort:                {names: sets.New(corev1.ResourcePods), opposite: corev1.ResourceQuotaScopeNotBestEffort},
	corev1.ResourceQuotaScopeNotBestEffort:             {names: podNames},
	corev1.ResourceQuotaScopeCrossNamespacePodAffinity: {names: podNames},
	corev1.ResourceQuotaScopePriorityClass:             {names: podNames, hasValues: true},
	corev1.ResourceQuotaScopeVolumeAttributesClass: {
		names: sets.New(corev1.ResourcePersistentVolumeClaims, corev1.ResourceRequestsStorage), hasValues: true,
	},
}

func isStandard(name corev1.ResourceName) bool {
	return countNames.Has(name) || podNames.Has(name) || storageNames.Has(name) ||
		strings.HasPrefix(string(name), corev1.ResourceHugePagesPrefix) || strings.HasPrefix(string(name), corev1.ResourceRequestsHugePagesPrefix)
}

// isWhole reports whether a name is of things that cannot be split: objects and extended resources.
func isWhole(name corev1.ResourceName) bool {
	text := string(name)
	return countNames.Has(name) || (strings.Contains(text, "/") &&
		!strings.Contains(text, corev1.ResourceDefaultNamespacePrefix) && !strings.HasPrefix(text, corev1.DefaultResourceRequestsPrefix))
}

func validate(_ context.Context, q *corev1.ResourceQuota) field.ErrorList {
	errs := validateList(q.Spec.Hard, specPath.Child("hard"))
	if value, set := q.Annotations[ClusterScopedAnnotation]; set && value != "true" && value != "false" {
		errs = append(errs, field.NotSupported(field.NewPath("metadata", "annotations").Key(ClusterScopedAnnotation), value, []string{"true", "false"}))
	}
	scopesPath := specPath.Child("scopes")
	errs = append(errs, validateScopes(q.Spec.Scopes, q.Spec.Hard, scopesPath, scopesPath)...)
	if selector := q.Spec.ScopeSelector; selector != nil {
		path := specPath.Child("scopeSelector", "matchExpressions")
		var scopes []corev1.ResourceQuotaScope
		for _, requirement := range selector.MatchExpressions {
			scopes = append(scopes, requirement.ScopeName)
			errs = append(errs, validateRequirement(requirement, path)...)
		}
		errs = append(errs, validateScopes(scopes, q.Spec.Hard, path, path.Child("scopeName"))...)
	}
	return errs
}

func validateList(list corev1.ResourceList, path *field.Path) (errs field.ErrorList) {
	for _, name := range slices.Sorted(maps.Keys(list)) {
		at, quantity := path.Key(string(name)), list[name]
		for _, problem := range validation.IsQualifiedName(string(name)) {
			errs = append(errs, field.Invalid(at, name, problem))
		}
		if !strings.Contains(string(name), "/") && !isStandard(name) {
			errs = append(errs, field.Invalid(at, name, "is not a standard name for quota; to count objects, write count/<resource>.<group>"))
		}
		// Comparing a quantity writes out all its digits. Zero times a huge power is NaN here.
		if size := math.Abs(quantity.AsApproximateFloat64()); size > maxQuantity || math.IsNaN(size) {
			errs = append(errs, field.Invalid(at, field.OmitValueType{}, fmt.Sprintf("must be at most %g", maxQuantity)))
			continue
		}
		if quantity.Sign() < 0 {
			errs = append(errs, field.Invalid(at, quantity.String(), apivalidation.IsNegativeErrorMsg))
		}
		if rounded := quantity.DeepCopy(); isWhole(name) && !rounded.RoundUp(0) {
			errs = append(errs, field.Invalid(at, quantity.String(), "must be an integer"))
		}
	}
	return errs
}

func validateScopes(scopes []corev1.ResourceQuotaScope, hard corev1.ResourceList, path, namePath *field.Path) (errs field.ErrorList) {
	for _, scope := range sets.List(sets.New(scopes...)) {
		rule, known := scopeRules[scope]
		if !known {
			errs = append(errs, field.Invalid(namePath, scope, fmt.Sprintf("is no scope; choose from %v", slices.Sorted(maps.Keys(scopeRules)))))
			continue
		}
		for _, name := range slices.Sorted(maps.Keys(hard)) {
			if isStandard(name) && !rule.names.Has(name) {
				errs = append(errs, field.Invalid(path, scope, fmt.Sprintf("does not apply to %s; limit that in a quota without this scope", name)))
			}
		}
		if rule.opposite != "" && slices.Contains(scopes, rule.opposite) {
			errs = append(errs, field.Invalid(path, scope, fmt.Sprintf("conflicts with %s; keep one of the two", rule.opposite)))
		}
	}
	return errs
}

func validateRequirement(requirement corev1.ScopedResourceSelectorRequirement, path *field.Path) (errs field.ErrorList) {
	operator := requirement.Operator
	if rule, known := scopeRules[requirement.ScopeName]; known && !rule.hasValues && operator != corev1.ScopeSelectorOpExists {
		errs = append(errs, field.Invalid(path.Child("operator"), operator, fmt.Sprintf("must be Exists for the scope %s", requirement.ScopeName)))
	}
	switch operator {
	case corev1.ScopeSelectorOpIn, corev1.ScopeSelectorOpNotIn:
		if len(requirement.Values) == 0 {
			errs = append(errs, field.Required(path.Child("values"), "the operators In and NotIn need a value"))
		}
	case corev1.ScopeSelectorOpExists, corev1.ScopeSelectorOpDoesNotExist:
		if len(requirement.Values) > 0 {
			errs = append(errs, field.Invalid(path.Child("values"), requirement.Values, "the operators Exists and DoesNotExist take no values"))
		}
	default:
		errs = append(errs, field.Invalid(path.Child("operator"), operator, "must be In, NotIn, Exists or DoesNotExist"))
	}
	return errs
}

func sameSpec(q, old *corev1.ResourceQuota) bool {
	return equality.Semantic.DeepEqual(q.Spec, old.Spec)
}

func validateUpdate(_ context.Context, q, old *corev1.ResourceQuota) field.ErrorList {
	if sets.New(q.Spec.Scopes...).Equal(sets.New(old.Spec.Scopes...)) {
		return nil
	}
	return field.ErrorList{field.Invalid(specPath.Child("scopes"), q.Spec.Scopes, apivalidation.FieldImmutableErrorMsg)}
}

func validateStatus(_ context.Context, q, _ *corev1.ResourceQuota) field.ErrorList {
	return append(validateList(q.Status.Hard, statusPath.Child("hard")), validateList(q.Status.Used, statusPath.Child("used"))...)
}

func warnings(_ context.Context, q *corev1.ResourceQuota) (found []string) {
	for _, name := range []corev1.ResourceName{"count/workspaces.tenancy.kcp.io", "count/namespaces"} {
		if _, limited := q.Spec.Hard[name]; limited && Namespace(q) != "" {
			found = append(found, fmt.Sprintf(`spec.hard[%s]: has no effect without the annotation %s: "true"`, name, ClusterScopedAnnotation))
		}
	}
	for _, name := range []corev1.ResourceName{corev1.ResourceCPU, corev1.ResourceMemory, corev1.ResourceStorage, corev1.ResourceEphemeralStorage} {
		requestName := corev1.DefaultResourceRequestsPrefix + name
		if _, set := q.Spec.Hard[requestName]; !set && podNames.Has(name) {
			requestName = name
		}
		requested := q.Spec.Hard[requestName]
		if limit, set := q.Spec.Hard["limits."+name]; set && requested.Cmp(limit) > 0 {
			found = append(found, fmt.Sprintf("spec.hard[%s]: %s is more than limits.%s, which is %s", requestName, &requested, name, &limit))
		}
	}
	return found
}
