package environment

import (
	"fmt"
	"maps"
	"regexp/syntax"
	"slices"

	metavalidation "k8s.io/apimachinery/pkg/apis/meta/v1/validation"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"k8s.io/utils/ptr"

	api "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
)

const (
	maxRules = 64
	// maxPatternSteps is for all regular expressions of a template together.
	maxPatternSteps = 10_000
)

// ValidateTemplate returns what is malformed in a template, and where it contradicts itself.
func ValidateTemplate(obj *api.EnvironmentTemplate, sharedNamespace string) field.ErrorList {
	spec := &obj.Spec
	if errs := countTemplate(spec); len(errs) > 0 {
		return errs
	}
	ruleErrs := validateRules(spec)
	errs := slices.Concat(
		validateImages(spec),
		validateResources(specPath.Child("defaultResources"), spec.DefaultResources),
		validateResourceBounds(specPath.Child("resourceBounds", "resources"), spec.ResourceBounds),
		validatePrimaryStorage(specPath.Child("primaryStorage"), spec.PrimaryStorage),
		validateIdleShutdown(specPath.Child("defaultIdleShutdown"), spec.DefaultIdleShutdown),
		validateOverrides(specPath.Child("idleShutdownOverrides"), spec),
		validateEnv(specPath.Child("baseEnv"), spec.BaseEnv),
		metavalidation.ValidateLabels(spec.BaseLabels, specPath.Child("baseLabels")),
		ruleErrs,
		validatePod(specPath.Child("pod"), spec),
	)
	if spec.Enforced && obj.Namespace != sharedNamespace {
		errs = append(errs, field.Forbidden(specPath.Child("enforced"), "only a template in the namespace "+sharedNamespace+" can be enforced"))
	}
	t := NewTemplate("", obj)
	if errs = append(errs, t.checkOwnDefaults()...); len(ruleErrs) == 0 {
		errs = append(errs, t.checkOwnValues()...)
	}
	return errs
}

func countTemplate(spec *api.EnvironmentTemplateSpec) field.ErrorList {
	return slices.Concat(
		atMost(specPath.Child("allowedImages"), len(spec.AllowedImages), maxItems),
		countResources(specPath.Child("defaultResources"), spec.DefaultResources),
		atMost(specPath.Child("resourceBounds", "resources"), len(spec.ResourceBounds.Resources), maxResources),
		atMost(specPath.Child("baseEnv"), len(spec.BaseEnv), maxItems),
		atMost(specPath.Child("baseLabels"), len(spec.BaseLabels), maxItems),
		atMost(specPath.Child("envRequirements"), len(spec.EnvRequirements), maxRules),
		atMost(specPath.Child("labelRequirements"), len(spec.LabelRequirements), maxRules),
		countPod(specPath.Child("pod"), &spec.Pod),
	)
}

func (t *Template) checkOwnDefaults() field.ErrorList {
	return slices.Concat(
		t.checkImage(specPath.Child("defaultImage"), t.Spec.DefaultImage),
		t.checkResources(specPath.Child("defaultResources"), t.Spec.DefaultResources),
		t.checkSize(specPath.Child("primaryStorage", "defaultSize"), t.Spec.PrimaryStorage.DefaultSize),
		t.checkIdleShutdown(specPath.Child("defaultIdleShutdown"), t.Spec.DefaultIdleShutdown),
	)
}

// checkOwnValues runs the regular expressions, so they must be known to be small.
func (t *Template) checkOwnValues() (errs field.ErrorList) {
	for _, r := range envRules(&t.Spec) {
		errs = append(errs, t.checkVariable(specPath.Child("baseEnv").Key(r.name), r, t.Spec.BaseEnv)...)
	}
	for _, r := range labelRules(&t.Spec) {
		if value, present := t.Spec.BaseLabels[r.name]; present {
			errs = append(errs, t.checkValue(specPath.Child("baseLabels").Key(r.name), r, value)...)
		}
	}
	return errs
}

func validateImages(spec *api.EnvironmentTemplateSpec) (errs field.ErrorList) {
	if spec.DefaultImage != "" {
		errs = validateImage(specPath.Child("defaultImage"), spec.DefaultImage)
	}
	images := distinct{}
	for i, image := range spec.AllowedImages {
		at := specPath.Child("allowedImages").Index(i)
		errs = append(append(errs, validateImage(at, image)...), images.add(at, image)...)
	}
	return errs
}

func validateRange(minAt, maxAt *field.Path, r api.Range) field.ErrorList {
	errs := append(validateQuantity(minAt, r.Min), validateQuantity(maxAt, r.Max)...)
	if compare(r.Min, r.Max) > 0 {
		errs = append(errs, field.Invalid(minAt, r.Min.Text, fmt.Sprintf("must not exceed %s, %s", maxAt, r.Max)))
	}
	return errs
}

func validateResourceBounds(at *field.Path, bounds api.ResourceBounds) (errs field.ErrorList) {
	for _, name := range slices.Sorted(maps.Keys(bounds.Resources)) {
		at := at.Key(clip(string(name)))
		errs = append(append(errs, validateResourceName(at, name)...), validateRange(at.Child("min"), at.Child("max"), bounds.Resources[name])...)
		if most := bounds.Resources[name].Max; liftsLimit(name, most) {
			errs = append(errs, field.Invalid(at.Child("max"), most.Text, "must be more than 0, since a limit of 0 is no limit"))
		}
	}
	return errs
}

func validatePrimaryStorage(at *field.Path, s api.PrimaryStorage) field.ErrorList {
	errs := slices.Concat(
		validateSize(at.Child("defaultSize"), s.DefaultSize),
		validateRange(at.Child("minSize"), at.Child("maxSize"), api.Range{Min: s.MinSize, Max: s.MaxSize}),
		validateClass(at.Child("defaultStorageClassName"), s.DefaultStorageClassName),
	)
	if s.DefaultMountPath != "" {
		errs = append(errs, validatePath(at.Child("defaultMountPath"), s.DefaultMountPath)...)
	}
	return errs
}

func validateOverrides(at *field.Path, spec *api.EnvironmentTemplateSpec) field.ErrorList {
	least, most := spec.IdleShutdownOverrides.MinIdleTimeoutInMinutes, spec.IdleShutdownOverrides.MaxIdleTimeoutInMinutes
	minAt, maxAt := at.Child("minIdleTimeoutInMinutes"), at.Child("maxIdleTimeoutInMinutes")
	errs := append(validateMinutes(minAt, least), validateMinutes(maxAt, most)...)
	if least != nil && most != nil && *least > *most {
		errs = append(errs, field.Invalid(minAt, *least, fmt.Sprintf("must not exceed %s, %d", maxAt, *most)))
	}
	if !ptr.Deref(spec.IdleShutdownOverrides.Allow, true) && spec.DefaultIdleShutdown == nil {
		errs = append(errs, field.Required(specPath.Child("defaultIdleShutdown"), "idleShutdownOverrides.allow is false, which holds Environments to it"))
	}
	return errs
}

func validateRules(spec *api.EnvironmentTemplateSpec) (errs field.ErrorList) {
	budget := maxPatternSteps
	validateRegex := func(at *field.Path, regex string) field.ErrorList {
		if regex == "" || budget < 0 {
			return nil
		}
		steps, err := patternSteps(regex)
		if err != nil {
			return field.ErrorList{field.Invalid(at, clip(regex), err.Error())}
		}
		if budget -= steps; budget < 0 {
			return field.ErrorList{field.Invalid(at, clip(regex), fmt.Sprintf(
				"a template's regular expressions may have %d steps together, with repetitions written out; use smaller counts", maxPatternSteps))}
		}
		return nil
	}
	names, keys := distinct{}, distinct{}
	for i, r := range envRules(spec) {
		at := specPath.Child("envRequirements").Index(i)
		errs = slices.Concat(errs, validateVariableName(at.Child("name"), r.name), names.add(at.Child("name"), r.name), validateRegex(at.Child("regex"), r.regex))
	}
	for i, r := range labelRules(spec) {
		at := specPath.Child("labelRequirements").Index(i)
		errs = slices.Concat(errs, invalid(at.Child("key"), r.name, validation.IsQualifiedName(r.name)), keys.add(at.Child("key"), r.name), validateRegex(at.Child("regex"), r.regex))
	}
	return errs
}

// patternSteps estimates the size of a regular expression's program without compiling it.
func patternSteps(regex string) (int, error) {
	if len(regex) > maxText {
		return 0, fmt.Errorf("a regular expression may have %d bytes at most", maxText)
	}
	parsed, err := syntax.Parse(regex, syntax.Perl)
	if err != nil {
		return 0, err
	}
	return steps(parsed), nil
}

func steps(node *syntax.Regexp) int {
	n := 1
	switch node.Op {
	case syntax.OpLiteral:
		n = len(node.Rune)
	case syntax.OpCharClass:
		// A Unicode class holds hundreds of ranges.
		n += len(node.Rune) / 32
	}
	for _, sub := range node.Sub {
		n += steps(sub)
	}
	if node.Op == syntax.OpRepeat {
		n *= max(node.Min, node.Max, 1)
	}
	return n
}
