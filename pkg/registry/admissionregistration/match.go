package admissionregistration

import (
	"fmt"
	"slices"
	"strings"

	v1 "k8s.io/api/admissionregistration/v1"
	"k8s.io/apimachinery/pkg/api/validate/content"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	metavalidation "k8s.io/apimachinery/pkg/apis/meta/v1/validation"
	"k8s.io/apimachinery/pkg/util/sets"
	"k8s.io/apimachinery/pkg/util/validation/field"
)

func defaultMatch(match *v1.MatchResources) {
	if match == nil {
		return
	}
	fill(&match.MatchPolicy, v1.Equivalent)
	fill(&match.NamespaceSelector, metav1.LabelSelector{})
	fill(&match.ObjectSelector, metav1.LabelSelector{})
	for _, rules := range [][]v1.NamedRuleWithOperations{match.ResourceRules, match.ExcludeResourceRules} {
		for i := range rules {
			fill(&rules[i].Scope, v1.AllScopes)
		}
	}
}

// oneOf checks an enumeration, unless it is absent.
func oneOf[T ~string](path *field.Path, value *T, allowed ...T) field.ErrorList {
	if value == nil || slices.Contains(allowed, *value) {
		return nil
	}
	return field.ErrorList{field.NotSupported(path, *value, allowed)}
}

// requireOneOf checks an enumeration that has no default.
func requireOneOf[T ~string](path *field.Path, value T, allowed ...T) field.ErrorList {
	if value == "" {
		return field.ErrorList{field.Required(path, fmt.Sprintf("write one of %q", allowed))}
	}
	return oneOf(path, &value, allowed...)
}

// invalid makes an error of each problem.
func invalid(path *field.Path, value string, problems []string) (errs field.ErrorList) {
	for _, problem := range problems {
		errs = append(errs, field.Invalid(path, value, problem))
	}
	return errs
}

// distinct finds values that occur twice in a list.
type distinct map[string]bool

func (d distinct) check(path *field.Path, value string) field.ErrorList {
	if d[value] {
		return field.ErrorList{field.Duplicate(path, value)}
	}
	d[value] = true
	return nil
}

func validateSelector(path *field.Path, selector *metav1.LabelSelector) field.ErrorList {
	return metavalidation.ValidateLabelSelector(selector, metavalidation.LabelSelectorValidationOptions{}, path)
}

// validateConstraints is validateMatch for a policy, which must say what it is about.
func validateConstraints(path *field.Path, match *v1.MatchResources) field.ErrorList {
	if match == nil {
		return field.ErrorList{field.Required(path, "a policy must say which requests it applies to")}
	}
	errs := validateMatch(path, match)
	if len(match.ResourceRules) == 0 {
		errs = append(errs, field.Required(path.Child("resourceRules"), "a policy needs at least one rule"))
	}
	return errs
}

func validateMatch(path *field.Path, match *v1.MatchResources) field.ErrorList {
	if match == nil {
		return nil
	}
	return slices.Concat(
		oneOf(path.Child("matchPolicy"), match.MatchPolicy, v1.Equivalent, v1.Exact),
		validateSelector(path.Child("namespaceSelector"), match.NamespaceSelector),
		validateSelector(path.Child("objectSelector"), match.ObjectSelector),
		validateNamedRules(path.Child("resourceRules"), match.ResourceRules),
		validateNamedRules(path.Child("excludeResourceRules"), match.ExcludeResourceRules),
	)
}

// validateMutable refuses to match deletions, which carry no object to change.
func validateMutable(path *field.Path, match *v1.MatchResources) (errs field.ErrorList) {
	if match == nil {
		return nil
	}
	for _, rule := range match.ResourceRules {
		for _, operation := range rule.Operations {
			errs = append(errs, oneOf(path.Child("resourceRules", "operations"), &operation, v1.OperationAll, v1.Connect, v1.Create, v1.Update)...)
		}
	}
	return errs
}

func validateNamedRules(path *field.Path, rules []v1.NamedRuleWithOperations) (errs field.ErrorList) {
	for i, rule := range rules {
		names := distinct{}
		for j, name := range rule.ResourceNames {
			at := path.Index(i).Child("resourceNames").Index(j)
			errs = append(errs, invalid(at, name, content.IsPathSegmentName(name))...)
			errs = append(errs, names.check(at, name)...)
		}
		errs = append(errs, validateRule(path.Index(i), rule.RuleWithOperations)...)
	}
	return errs
}

func validateRule(path *field.Path, rule v1.RuleWithOperations) field.ErrorList {
	errs := validateWildcardList(path.Child("operations"), rule.Operations)
	for i, operation := range rule.Operations {
		errs = append(errs, oneOf(path.Child("operations").Index(i), &operation, v1.OperationAll, v1.Connect, v1.Create, v1.Delete, v1.Update)...)
	}
	errs = append(errs, validateWildcardList(path.Child("apiGroups"), rule.APIGroups)...)
	errs = append(errs, validateWildcardList(path.Child("apiVersions"), rule.APIVersions)...)
	for i, version := range rule.APIVersions {
		if version == "" {
			errs = append(errs, field.Required(path.Child("apiVersions").Index(i), ""))
		}
	}
	errs = append(errs, validateResources(path.Child("resources"), rule.Resources)...)
	return append(errs, oneOf(path.Child("scope"), rule.Scope, v1.AllScopes, v1.ClusterScope, v1.NamespacedScope)...)
}

func validateWildcardList[T ~string](path *field.Path, values []T) field.ErrorList {
	switch {
	case len(values) == 0:
		return field.ErrorList{field.Required(path, `list at least one, or "*" for all`)}
	case len(values) > 1 && slices.Contains(values, "*"):
		return field.ErrorList{field.Invalid(path, values, `"*" covers the others, and must stand alone`)}
	}
	return nil
}

// validateResources refuses overlapping entries. Like Kubernetes it notices a
// wildcard only before the entry that it covers, so the same lists pass.
func validateResources(path *field.Path, resources []string) (errs field.ErrorList) {
	if len(resources) == 0 {
		return field.ErrorList{field.Required(path, `list at least one, or "*" for all`)}
	}
	earlier := sets.New[string]()
	var lastPlain string
	for i, entry := range resources {
		resource, subresource, nested := strings.Cut(entry, "/")
		switch {
		case entry == "":
			errs = append(errs, field.Required(path.Index(i), ""))
		case !nested:
			lastPlain = entry
		default:
			for _, wildcard := range []string{resource + "/*", "*/" + subresource} {
				if earlier.Has(wildcard) {
					errs = append(errs, field.Invalid(path.Index(i), entry, fmt.Sprintf("%q covers this already; remove one of them", wildcard)))
				}
			}
		}
		earlier.Insert(entry)
	}
	if earlier.Has("*/*") && len(resources) > 1 {
		errs = append(errs, field.Invalid(path, resources, `"*/*" covers the others, and must stand alone`))
	}
	if earlier.Has("*") && lastPlain != "*" {
		errs = append(errs, field.Invalid(path, resources, `"*" covers every resource; only subresources can be listed beside it`))
	}
	return errs
}
