package environment

import (
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"k8s.io/utils/ptr"

	api "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
)

// maxCheckedValue, with maxPatternSteps, bounds the time that matching takes.
const maxCheckedValue = 4096

var zero = api.NewQuantity("0")

// check returns each way in which an Environment, with its defaults, leaves the template's bounds.
func (t *Template) check(env *api.Environment) field.ErrorList {
	spec := &env.Spec
	errs := slices.Concat(
		t.checkImage(specPath.Child("image"), spec.Image),
		t.checkResources(specPath.Child("resources"), spec.Resources),
		t.checkMinimums(specPath.Child("resources", "limits"), spec.Resources),
		t.checkIdleShutdown(specPath.Child("idleShutdown"), spec.IdleShutdown),
		t.checkEnv(spec.Env),
		t.checkLabels(env.Labels),
	)
	if spec.Storage != nil {
		errs = append(errs, t.checkSize(specPath.Child("storage", "size"), spec.Storage.Size)...)
	}
	return errs
}

// by ends a message with the template that is to blame.
func (t *Template) by(format string, args ...any) string {
	if t.Path == "" {
		return fmt.Sprintf(format, args...) + " (this template)"
	}
	if t.Spec.Enforced {
		return fmt.Sprintf(format, args...) + " (enforced " + t.String() + ")"
	}
	return fmt.Sprintf(format, args...) + " (" + t.String() + ")"
}

func (t *Template) checkImage(at *field.Path, image string) field.ErrorList {
	allowed := t.Spec.AllowedImages
	if len(allowed) == 0 && t.Spec.DefaultImage != "" {
		allowed = []string{t.Spec.DefaultImage}
	}
	switch {
	case image == "", t.Spec.AllowCustomImages, slices.Contains(allowed, image), len(allowed) == 0 && t.Spec.Enforced:
		return nil
	case len(allowed) == 0:
		return field.ErrorList{field.Invalid(at, clip(image), t.by("no image is allowed until defaultImage, allowedImages or allowCustomImages is set"))}
	}
	return field.ErrorList{field.Invalid(at, clip(image), t.by("must be one of %s", strings.Join(allowed, ", ")))}
}

func (t *Template) checkRange(at *field.Path, amount *api.Quantity, bounds api.Range) field.ErrorList {
	switch {
	case compare(amount, bounds.Min) < 0:
		return field.ErrorList{field.Invalid(at, amount.Text, t.by("must be at least %s", bounds.Min))}
	case compare(amount, bounds.Max) > 0:
		return field.ErrorList{field.Invalid(at, amount.Text, t.by("must be at most %s", bounds.Max))}
	}
	return nil
}

func (t *Template) checkResources(at *field.Path, r api.Resources) (errs field.ErrorList) {
	bounds := t.Spec.ResourceBounds.Resources
	for _, name := range slices.Sorted(maps.Keys(bounds)) {
		errs = append(errs, t.checkRange(at.Child("requests").Key(string(name)), get(r.Requests, name), bounds[name])...)
		errs = append(errs, t.checkRange(at.Child("limits").Key(string(name)), get(r.Limits, name), bounds[name])...)
		if limit, most := get(r.Limits, name), bounds[name].Max; most != nil && liftsLimit(name, limit) {
			errs = append(errs, field.Invalid(at.Child("limits").Key(string(name)), limit.Text, t.by("a limit of 0 is no limit; must be above 0 and at most %s", most)))
		}
	}
	return errs
}

// liftsLimit reports whether a kubelet would take a limit for none.
func liftsLimit(name corev1.ResourceName, limit *api.Quantity) bool {
	if limit == nil || !slices.Contains(elastic, name) {
		return false
	}
	amount, err := limit.Parse()
	return err == nil && amount.IsZero()
}

// checkMinimums counts a resource that is left out as none of it.
func (t *Template) checkMinimums(at *field.Path, r api.Resources) (errs field.ErrorList) {
	bounds := t.Spec.ResourceBounds.Resources
	for _, name := range slices.Sorted(maps.Keys(bounds)) {
		if least := bounds[name].Min; get(r.Requests, name) == nil && get(r.Limits, name) == nil && compare(zero, least) < 0 {
			errs = append(errs, field.Required(at.Key(string(name)), t.by("must be at least %s", least)))
		}
	}
	return errs
}

func (t *Template) checkSize(at *field.Path, size *api.Quantity) field.ErrorList {
	return t.checkRange(at, size, api.Range{Min: t.Spec.PrimaryStorage.MinSize, Max: t.Spec.PrimaryStorage.MaxSize})
}

// checkMountPath keeps an Environment's storage from taking the place of what its own template mounts.
func (t *Template) checkMountPath(storage *api.Storage) field.ErrorList {
	if storage == nil {
		return nil
	}
	at, pod := path.Clean(storage.MountPath), &t.Spec.Pod
	if slices.ContainsFunc(pod.Volumes, func(v api.Volume) bool { return path.Clean(v.MountPath) == at }) ||
		slices.ContainsFunc(pod.Files, func(f api.File) bool { return path.Clean(f.Path) == at }) {
		return field.ErrorList{field.Invalid(specPath.Child("storage", "mountPath"), clip(storage.MountPath), t.by("a volume or file is there already; choose another path"))}
	}
	return nil
}

func (t *Template) checkIdleShutdown(at *field.Path, s *api.IdleShutdown) (errs field.ErrorList) {
	rules, standard := t.Spec.IdleShutdownOverrides, t.Spec.DefaultIdleShutdown
	fixed := !ptr.Deref(rules.Allow, true)
	if fixed && s.IsEnabled() != standard.IsEnabled() {
		return field.ErrorList{field.Invalid(at.Child("enabled"), s.IsEnabled(), t.by("must be %t", standard.IsEnabled()))}
	}
	if !s.IsEnabled() {
		return nil
	}
	if want := probeOf(standard); fixed && probeOf(s) != want {
		wanted := "left out"
		if want != (api.HTTPActivity{}) {
			wanted = fmt.Sprintf("httpGet with port %d, path %q and field %q", want.Port, want.Path, want.Field)
		}
		errs = append(errs, field.Forbidden(at.Child("detection"), t.by("must be %s", wanted)))
	}
	if s.IdleTimeoutInMinutes == nil {
		return errs
	}
	at, minutes := at.Child("idleTimeoutInMinutes"), *s.IdleTimeoutInMinutes
	switch least, most := rules.MinIdleTimeoutInMinutes, rules.MaxIdleTimeoutInMinutes; {
	case least != nil && minutes < *least:
		errs = append(errs, field.Invalid(at, minutes, t.by("must be at least %d", *least)))
	case most != nil && minutes > *most:
		errs = append(errs, field.Invalid(at, minutes, t.by("must be at most %d", *most)))
	case fixed && least == nil && most == nil && !ptr.Equal(&minutes, standard.IdleTimeoutInMinutes):
		errs = append(errs, field.Invalid(at, minutes, t.by("must be %d", ptr.Deref(standard.IdleTimeoutInMinutes, 0))))
	}
	return errs
}

// rule is a requirement for a variable or a label.
type rule struct {
	name     string
	required bool
	regex    string
}

func envRules(spec *api.EnvironmentTemplateSpec) (rules []rule) {
	for _, r := range spec.EnvRequirements {
		rules = append(rules, rule{r.Name, r.Required, r.Regex})
	}
	return rules
}

func labelRules(spec *api.EnvironmentTemplateSpec) (rules []rule) {
	for _, r := range spec.LabelRequirements {
		rules = append(rules, rule{r.Key, r.Required, r.Regex})
	}
	return rules
}

func (t *Template) checkEnv(env []api.EnvVar) (errs field.ErrorList) {
	for _, r := range envRules(&t.Spec) {
		at := specPath.Child("env").Key(r.name)
		if !slices.ContainsFunc(env, func(v api.EnvVar) bool { return v.Name == r.name }) {
			errs = append(errs, t.checkAbsent(at, r)...)
		}
		errs = append(errs, t.checkVariable(at, r, env)...)
	}
	return errs
}

// checkVariable looks at the first of that name only: validation refuses a second.
func (t *Template) checkVariable(at *field.Path, r rule, env []api.EnvVar) field.ErrorList {
	i := slices.IndexFunc(env, func(v api.EnvVar) bool { return v.Name == r.name })
	switch {
	case i < 0 || (!r.required && r.regex == ""):
		return nil
	case env[i].ValueFrom != nil:
		return field.ErrorList{field.Forbidden(at.Child("valueFrom"), t.by("the variable is checked, so it needs a value"))}
	}
	return t.checkValue(at, r, env[i].Value)
}

func (t *Template) checkLabels(labels map[string]string) (errs field.ErrorList) {
	for _, r := range labelRules(&t.Spec) {
		if value, present := labels[r.name]; present {
			errs = append(errs, t.checkValue(labelsPath.Key(r.name), r, value)...)
		} else {
			errs = append(errs, t.checkAbsent(labelsPath.Key(r.name), r)...)
		}
	}
	return errs
}

func (t *Template) checkAbsent(at *field.Path, r rule) field.ErrorList {
	switch {
	case !r.required:
		return nil
	case r.regex == "":
		return field.ErrorList{field.Required(at, t.by("must be set"))}
	}
	return field.ErrorList{field.Required(at, t.by("must be set, and match %s", r.regex))}
}

func (t *Template) checkValue(at *field.Path, r rule, value string) field.ErrorList {
	switch {
	case r.required && value == "":
		return t.checkAbsent(at, r)
	case r.regex == "":
		return nil
	case len(value) > maxCheckedValue:
		return field.ErrorList{field.Invalid(at, clip(value), t.by("a value that is checked may have %d bytes at most", maxCheckedValue))}
	}
	if pattern, err := t.patterns[r.regex](); err != nil || !pattern.MatchString(value) {
		return field.ErrorList{field.Invalid(at, clip(value), t.by("must match %s", r.regex))}
	}
	return nil
}
