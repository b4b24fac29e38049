package environment

import (
	"cmp"
	"net/netip"
	"path"
	"slices"

	corev1 "k8s.io/api/core/v1"
	metavalidation "k8s.io/apimachinery/pkg/apis/meta/v1/validation"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/apimachinery/pkg/util/validation/field"

	api "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
)

const maxVolumeName = 20

var (
	networkClasses = []api.NetworkClass{api.NetworkIsolated, api.NetworkWorkspace, api.NetworkUser, api.NetworkOrganization, api.NetworkSystem}
	taintEffects   = []corev1.TaintEffect{corev1.TaintEffectNoSchedule, corev1.TaintEffectPreferNoSchedule, corev1.TaintEffectNoExecute}
)

func countPod(at *field.Path, pod *api.PodSettings) field.ErrorList {
	errs := slices.Concat(
		atMost(at.Child("allowEgressToCIDRs"), len(pod.AllowEgressToCIDRs), maxItems),
		atMost(at.Child("volumes"), len(pod.Volumes), maxRules),
		atMost(at.Child("files"), len(pod.Files), maxRules),
		atMost(at.Child("initScripts"), len(pod.InitScripts), maxRules),
		atMost(at.Child("nodeSelector"), len(pod.NodeSelector), maxRules),
		atMost(at.Child("tolerations"), len(pod.Tolerations), maxRules),
	)
	if pod.Podman != nil {
		errs = append(errs, countResources(at.Child("podman", "resources"), pod.Podman.Resources)...)
	}
	return errs
}

// validatePod leaves the security context to the compute cluster, whose policies decide on it.
func validatePod(at *field.Path, spec *api.EnvironmentTemplateSpec) field.ErrorList {
	pod := &spec.Pod
	errs := append(validateMounts(at, spec), metavalidation.ValidateLabels(pod.NodeSelector, at.Child("nodeSelector"))...)
	if pod.NetworkClass != "" && !slices.Contains(networkClasses, pod.NetworkClass) {
		errs = append(errs, field.NotSupported(at.Child("networkClass"), clip(string(pod.NetworkClass)), networkClasses))
	}
	for i, cidr := range pod.AllowEgressToCIDRs {
		if prefix, err := netip.ParsePrefix(cidr); err != nil || prefix != prefix.Masked() {
			errs = append(errs, field.Invalid(at.Child("allowEgressToCIDRs").Index(i), clip(cidr), "must be a range's first address and its length, such as 10.1.0.0/16"))
		}
	}
	scripts := distinct{}
	for i, script := range pod.InitScripts {
		at := at.Child("initScripts").Index(i)
		errs = slices.Concat(errs, invalid(at.Child("name"), script.Name, validation.IsDNS1123Label(script.Name)), scripts.add(at.Child("name"), script.Name))
		if script.Script == "" {
			errs = append(errs, field.Required(at.Child("script"), ""))
		}
	}
	if podman := pod.Podman; podman != nil {
		if errs = append(errs, validateResources(at.Child("podman", "resources"), podman.Resources)...); podman.Image != "" {
			errs = append(errs, validateImage(at.Child("podman", "image"), podman.Image)...)
		}
	}
	for i, toleration := range pod.Tolerations {
		errs = append(errs, validateToleration(at.Child("tolerations").Index(i), toleration)...)
	}
	return errs
}

func validateMounts(at *field.Path, spec *api.EnvironmentTemplateSpec) (errs field.ErrorList) {
	names, paths := distinct{}, distinct{}
	if storage := spec.PrimaryStorage; storage.DefaultSize != nil {
		paths.add(nil, path.Clean(cmp.Or(storage.DefaultMountPath, api.DefaultMountPath)))
	}
	for i, v := range spec.Pod.Volumes {
		at := at.Child("volumes").Index(i)
		errs = slices.Concat(errs,
			invalid(at.Child("name"), v.Name, validation.IsDNS1123Label(v.Name)), names.add(at.Child("name"), v.Name),
			validatePath(at.Child("mountPath"), v.MountPath), paths.add(at.Child("mountPath"), path.Clean(v.MountPath)),
			validateSize(at.Child("size"), &v.Size), validateClass(at.Child("storageClassName"), v.StorageClassName))
		if len(v.Name) > maxVolumeName {
			errs = append(errs, field.TooLong(at.Child("name"), "", maxVolumeName))
		}
	}
	for i, f := range spec.Pod.Files {
		at := at.Child("files").Index(i)
		errs = slices.Concat(errs, validatePath(at.Child("path"), f.Path), paths.add(at.Child("path"), path.Clean(f.Path)))
		if f.Mode != nil && (*f.Mode < 0 || *f.Mode > 0o777) {
			errs = append(errs, field.Invalid(at.Child("mode"), *f.Mode, "must be from 0 to 0777 in octal, which is 511"))
		}
	}
	return errs
}

func validateToleration(at *field.Path, t corev1.Toleration) (errs field.ErrorList) {
	if t.Key != "" {
		errs = invalid(at.Child("key"), t.Key, validation.IsQualifiedName(t.Key))
	}
	switch t.Operator {
	case "", corev1.TolerationOpEqual:
		if errs = append(errs, invalid(at.Child("value"), t.Value, validation.IsValidLabelValue(t.Value))...); t.Key == "" {
			errs = append(errs, field.Required(at.Child("key"), "unless the operator is Exists"))
		}
	case corev1.TolerationOpExists:
		if t.Value != "" {
			errs = append(errs, field.Forbidden(at.Child("value"), "the operator Exists takes no value"))
		}
	default:
		errs = append(errs, field.NotSupported(at.Child("operator"), clip(string(t.Operator)), []corev1.TolerationOperator{corev1.TolerationOpEqual, corev1.TolerationOpExists}))
	}
	if t.Effect != "" && !slices.Contains(taintEffects, t.Effect) {
		errs = append(errs, field.NotSupported(at.Child("effect"), clip(string(t.Effect)), taintEffects))
	}
	return errs
}
