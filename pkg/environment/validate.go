package environment

import (
	"maps"
	"math"
	"net/url"
	"path"
	"slices"
	"strings"
	"unicode"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/util/sets"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/apimachinery/pkg/util/validation/field"

	api "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
)

const (
	maxResources = 32
	maxItems     = 256
	maxVariables = 1024
	maxText      = 1024
)

// agentDir holds the agent, its credentials and the template's init scripts in each pod.
const agentDir = "/.arbor"

var podFields = []string{"metadata.name", "metadata.namespace", "metadata.uid", "spec.nodeName", "status.podIP"}

func atMost(at *field.Path, count, most int) field.ErrorList {
	if count > most {
		return field.ErrorList{field.TooMany(at, count, most)}
	}
	return nil
}

// invalid turns the answer of one of Kubernetes' name checks into errors.
func invalid(at *field.Path, value string, problems []string) (errs field.ErrorList) {
	for _, problem := range problems {
		errs = append(errs, field.Invalid(at, clip(value), problem))
	}
	return errs
}

// distinct remembers the names in a list, and reports one that comes again.
type distinct sets.Set[string]

func (d distinct) add(at *field.Path, name string) field.ErrorList {
	if sets.Set[string](d).Has(name) {
		return field.ErrorList{field.Duplicate(at, clip(name))}
	}
	d[name] = sets.Empty{}
	return nil
}

// validateCounts comes before any other work, which it bounds.
func validateCounts(spec *api.EnvironmentSpec) field.ErrorList {
	return append(atMost(specPath.Child("env"), len(spec.Env), maxVariables), countResources(specPath.Child("resources"), spec.Resources)...)
}

func countResources(at *field.Path, r api.Resources) field.ErrorList {
	return append(atMost(at.Child("requests"), len(r.Requests), maxResources), atMost(at.Child("limits"), len(r.Limits), maxResources)...)
}

// validateSpec checks what holds under any template, once the defaults are in.
func validateSpec(spec *api.EnvironmentSpec) field.ErrorList {
	errs := slices.Concat(
		validateCounts(spec),
		validateImage(specPath.Child("image"), spec.Image),
		validateEnv(specPath.Child("env"), spec.Env),
		validateResources(specPath.Child("resources"), spec.Resources),
		validateIdleShutdown(specPath.Child("idleShutdown"), spec.IdleShutdown),
	)
	if desired := []api.DesiredStatus{api.DesiredRunning, api.DesiredStopped}; !slices.Contains(desired, spec.DesiredStatus) {
		errs = append(errs, field.NotSupported(specPath.Child("desiredStatus"), clip(string(spec.DesiredStatus)), desired))
	}
	if s, at := spec.Storage, specPath.Child("storage"); s != nil {
		if s.Size == nil {
			errs = append(errs, field.Required(at.Child("size"), "no template gives a default size"))
		}
		errs = slices.Concat(errs, validateSize(at.Child("size"), s.Size), validatePath(at.Child("mountPath"), s.MountPath),
			validateClass(at.Child("storageClassName"), s.StorageClassName))
	}
	if spec.TargetNamespace != "" {
		errs = append(errs, invalid(specPath.Child("targetNamespace"), spec.TargetNamespace, validation.IsDNS1123Label(spec.TargetNamespace))...)
	}
	return errs
}

func validateImage(at *field.Path, image string) field.ErrorList {
	switch {
	case image == "":
		return field.ErrorList{field.Required(at, "name a container image")}
	case len(image) > maxText:
		return field.ErrorList{field.TooLong(at, "", maxText)}
	case strings.ContainsFunc(image, func(r rune) bool { return r == ' ' || !unicode.IsPrint(r) }):
		return field.ErrorList{field.Invalid(at, clip(image), "an image's name has no spaces or control characters")}
	}
	return nil
}

func validateVariableName(at *field.Path, name string) field.ErrorList {
	if len(name) > maxText {
		return field.ErrorList{field.TooLong(at, "", maxText)}
	}
	return invalid(at, name, validation.IsRelaxedEnvVarName(name))
}

func validateEnv(at *field.Path, env []api.EnvVar) (errs field.ErrorList) {
	names := distinct{}
	for i, v := range env {
		at := at.Index(i)
		errs = append(append(errs, validateVariableName(at.Child("name"), v.Name)...), names.add(at.Child("name"), v.Name)...)
		switch from, at := v.ValueFrom, at.Child("valueFrom"); {
		case from == nil:
		case v.Value != "":
			errs = append(errs, field.Forbidden(at, "a variable has a value or valueFrom, not both"))
		case from.SecretKeyRef != nil:
			errs = append(errs, field.Forbidden(at.Child("secretKeyRef"), "a variable cannot refer to the compute cluster's Secrets; give a value"))
		case from.ConfigMapKeyRef != nil:
			errs = append(errs, field.Forbidden(at.Child("configMapKeyRef"), "a variable cannot refer to the compute cluster's ConfigMaps; give a value"))
		case from.FieldRef == nil:
			errs = append(errs, field.Required(at.Child("fieldRef"), "it is the only source that is supported"))
		case !slices.Contains(podFields, from.FieldRef.FieldPath):
			errs = append(errs, field.NotSupported(at.Child("fieldRef", "fieldPath"), clip(from.FieldRef.FieldPath), podFields))
		case from.FieldRef.APIVersion != "" && from.FieldRef.APIVersion != "v1":
			errs = append(errs, field.NotSupported(at.Child("fieldRef", "apiVersion"), clip(from.FieldRef.APIVersion), []string{"v1"}))
		}
	}
	return errs
}

func validateQuantity(at *field.Path, q *api.Quantity) field.ErrorList {
	if q == nil {
		return nil
	}
	switch amount, err := q.Parse(); {
	case err != nil:
		return field.ErrorList{field.Invalid(at, clip(q.Text), err.Error())}
	case amount.Sign() < 0:
		return field.ErrorList{field.Invalid(at, q.Text, "must not be negative")}
	case amount.CmpInt64(math.MaxInt64) >= 0:
		// Kubernetes cannot write every greater amount down again.
		return field.ErrorList{field.Invalid(at, q.Text, "must be less than 8Ei")}
	}
	return nil
}

func validateSize(at *field.Path, size *api.Quantity) field.ErrorList {
	if errs := validateQuantity(at, size); size == nil || len(errs) > 0 || compare(size, zero) > 0 {
		return errs
	}
	return field.ErrorList{field.Invalid(at, size.Text, "must be more than 0")}
}

func validateResourceName(at *field.Path, name corev1.ResourceName) field.ErrorList {
	text := string(name)
	if !slices.Contains(elastic, name) && !strings.Contains(text, "/") && !strings.HasPrefix(text, corev1.ResourceHugePagesPrefix) {
		return field.ErrorList{field.Invalid(at, clip(text), "a resource is cpu, memory, ephemeral-storage, hugepages-<size>, or has a domain, as in nvidia.com/gpu")}
	}
	return invalid(at, text, validation.IsQualifiedName(text))
}

func validateResources(at *field.Path, r api.Resources) field.ErrorList {
	errs := append(validateAmounts(at.Child("requests"), r.Requests), validateAmounts(at.Child("limits"), r.Limits)...)
	for _, name := range slices.Sorted(maps.Keys(r.Requests)) {
		if request, limit := get(r.Requests, name), get(r.Limits, name); compare(request, limit) > 0 {
			errs = append(errs, field.Invalid(at.Child("requests").Key(clip(string(name))), request.Text, "must not exceed the limit, "+limit.Text))
		}
	}
	return errs
}

func validateAmounts(at *field.Path, list api.ResourceList) (errs field.ErrorList) {
	for _, name := range slices.Sorted(maps.Keys(list)) {
		at := at.Key(clip(string(name)))
		errs = append(append(errs, validateResourceName(at, name)...), validateQuantity(at, get(list, name))...)
	}
	return errs
}

func validatePath(at *field.Path, name string) field.ErrorList {
	if !path.IsAbs(name) || path.Clean(name) == "/" || len(name) > maxText || slices.Contains(strings.Split(name, "/"), "..") ||
		strings.ContainsFunc(name, func(r rune) bool { return r == ':' || unicode.IsControl(r) }) {
		return field.ErrorList{field.Invalid(at, clip(name), "must be an absolute path below /, of 1024 bytes at most, without .., colons or control characters")}
	}
	if strings.HasPrefix(path.Clean(name)+"/", agentDir+"/") {
		return field.ErrorList{field.Invalid(at, clip(name), agentDir+" is the agent's; choose another path")}
	}
	return nil
}

func validateClass(at *field.Path, name string) field.ErrorList {
	if name == "" {
		return nil
	}
	return invalid(at, name, validation.IsDNS1123Subdomain(name))
}

func validateMinutes(at *field.Path, minutes *int32) field.ErrorList {
	const year = 365 * 24 * 60
	if minutes != nil && (*minutes < 1 || *minutes > year) {
		return field.ErrorList{field.Invalid(at, *minutes, validation.InclusiveRangeError(1, year))}
	}
	return nil
}

func validateIdleShutdown(at *field.Path, s *api.IdleShutdown) (errs field.ErrorList) {
	if s == nil {
		return nil
	}
	if s.IsEnabled() {
		errs = validateMinutes(at.Child("idleTimeoutInMinutes"), s.IdleTimeoutInMinutes)
		if s.IdleTimeoutInMinutes == nil {
			errs = append(errs, field.Required(at.Child("idleTimeoutInMinutes"), "while shutdown is enabled"))
		}
	}
	if s.Detection == nil || s.Detection.HTTPGet == nil {
		return errs
	}
	probe, at := s.Detection.HTTPGet, at.Child("detection", "httpGet")
	for _, problem := range validation.IsValidPortNum(int(probe.Port)) {
		errs = append(errs, field.Invalid(at.Child("port"), probe.Port, problem))
	}
	if _, err := url.ParseRequestURI(probe.Path); err != nil || !strings.HasPrefix(probe.Path, "/") || len(probe.Path) > maxText {
		errs = append(errs, field.Invalid(at.Child("path"), clip(probe.Path), "must be the path of a URL, such as /api/status, of 1024 bytes at most"))
	}
	if len(probe.Field) > maxText {
		errs = append(errs, field.TooLong(at.Child("field"), "", maxText))
	}
	return errs
}
