package environment

import (
	"cmp"
	"slices"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/utils/ptr"

	api "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
)

const defaultActivityField = "last_activity"

// elastic are the resources of which a container without a limit may use any amount. Of others it gets none.
var elastic = []corev1.ResourceName{corev1.ResourceCPU, corev1.ResourceMemory, corev1.ResourceEphemeralStorage}

// fillIn sets what an Environment leaves out. own may be nil. Nothing in env ends up shared with a template.
func fillIn(env *api.Environment, own *Template, binding []*Template) {
	spec, defaults := &env.Spec, &api.EnvironmentTemplateSpec{}
	if own != nil {
		spec.TemplateRef, defaults = ptr.To(own.Ref()), &own.Spec
	}
	spec.Image = cmp.Or(spec.Image, defaults.DefaultImage)
	fillLabels(env, defaults.BaseLabels)
	for _, base := range defaults.BaseEnv {
		if !slices.ContainsFunc(spec.Env, func(v api.EnvVar) bool { return v.Name == base.Name }) {
			spec.Env = append(spec.Env, *base.DeepCopy())
		}
	}
	fillResources(&spec.Resources, defaults.DefaultResources)
	closeResources(&spec.Resources, binding)
	spec.Storage = filledStorage(spec.Storage, defaults.PrimaryStorage)
	spec.IdleShutdown = filledIdleShutdown(spec.IdleShutdown, defaults.DefaultIdleShutdown.DeepCopy())
}

func fillLabels(env *api.Environment, base map[string]string) {
	for key, value := range base {
		if !metav1.HasLabel(env.ObjectMeta, key) {
			metav1.SetMetaDataLabel(&env.ObjectMeta, key, value)
		}
	}
}

func set(list *api.ResourceList, name corev1.ResourceName, amount api.Quantity) {
	if *list == nil {
		*list = api.ResourceList{}
	}
	(*list)[name] = amount
}

func get(list api.ResourceList, name corev1.ResourceName) *api.Quantity {
	if amount, ok := list[name]; ok {
		return &amount
	}
	return nil
}

// fillResources lets a default give way to the Environment's own value, so that
// a request never exceeds its limit for a default's sake. Kubernetes wants the
// two equal for a resource that is not elastic.
func fillResources(r *api.Resources, defaults api.Resources) {
	for name, request := range r.Requests {
		if get(r.Limits, name) == nil && (!slices.Contains(elastic, name) || compare(&request, get(defaults.Limits, name)) > 0) {
			set(&r.Limits, name, request)
		}
	}
	for name, request := range defaults.Requests {
		if get(r.Requests, name) != nil {
			continue
		}
		if limit := get(r.Limits, name); limit != nil && (!slices.Contains(elastic, name) || compare(&request, limit) > 0) {
			request = *limit
		}
		set(&r.Requests, name, request)
	}
	for name, limit := range defaults.Limits {
		if get(r.Limits, name) == nil {
			set(&r.Limits, name, limit)
		}
	}
	for name, request := range r.Requests {
		if get(r.Limits, name) == nil && !slices.Contains(elastic, name) {
			set(&r.Limits, name, request)
		}
	}
}

// closeResources keeps an omission from escaping a bound.
func closeResources(r *api.Resources, binding []*Template) {
	for _, name := range elastic {
		var tightest api.Range
		for _, t := range binding {
			bounds := t.Spec.ResourceBounds.Resources[name]
			if tightest.Max == nil || compare(bounds.Max, tightest.Max) < 0 {
				tightest.Max = bounds.Max
			}
			if tightest.Min == nil || compare(bounds.Min, tightest.Min) > 0 {
				tightest.Min = bounds.Min
			}
		}
		switch {
		case get(r.Limits, name) != nil:
		case tightest.Max != nil:
			set(&r.Limits, name, *tightest.Max)
		case tightest.Min != nil && get(r.Requests, name) == nil:
			set(&r.Requests, name, *tightest.Min)
		}
	}
}

func filledStorage(s *api.Storage, defaults api.PrimaryStorage) *api.Storage {
	if s == nil && defaults.DefaultSize == nil {
		return nil
	}
	s = cmp.Or(s, &api.Storage{})
	s.Size = cmp.Or(s.Size, defaults.DefaultSize.DeepCopy())
	s.MountPath = cmp.Or(s.MountPath, defaults.DefaultMountPath, api.DefaultMountPath)
	s.StorageClassName = cmp.Or(s.StorageClassName, defaults.DefaultStorageClassName)
	return s
}

func filledIdleShutdown(s, defaults *api.IdleShutdown) *api.IdleShutdown {
	if s == nil && defaults == nil {
		return nil
	}
	s, defaults = cmp.Or(s, &api.IdleShutdown{}), cmp.Or(defaults, &api.IdleShutdown{})
	s.Enabled = cmp.Or(s.Enabled, defaults.Enabled, ptr.To(true))
	s.IdleTimeoutInMinutes = cmp.Or(s.IdleTimeoutInMinutes, defaults.IdleTimeoutInMinutes)
	if probeOf(s) == (api.HTTPActivity{}) {
		s.Detection = defaults.Detection
	}
	if s.Detection != nil && s.Detection.HTTPGet != nil {
		*s.Detection.HTTPGet = probeOf(s)
	}
	return s
}

// probeOf is zero where the agent detects activity.
func probeOf(s *api.IdleShutdown) api.HTTPActivity {
	if s == nil || s.Detection == nil || s.Detection.HTTPGet == nil {
		return api.HTTPActivity{}
	}
	probe := *s.Detection.HTTPGet
	probe.Field = cmp.Or(probe.Field, defaultActivityField)
	return probe
}
