package environment

import (
	"maps"

	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/conversion"
	"k8s.io/apimachinery/pkg/util/validation/field"

	api "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
)

var byValue = func() conversion.Equalities {
	equalities := equality.Semantic.Copy()
	_ = equalities.AddFunc(func(a, b api.Quantity) bool { // fails only for another signature
		if a == b {
			return true
		}
		x, errX := a.Parse()
		y, errY := b.Parse()
		return errX == nil && errY == nil && x.Cmp(y) == 0
	})
	return equalities
}()

// sameOrStopped reports whether spec is old, or old but stopped.
func sameOrStopped(spec, old api.EnvironmentSpec) bool {
	if spec.DesiredStatus == api.DesiredStopped {
		old.DesiredStatus = api.DesiredStopped
	}
	return byValue.DeepEqual(spec, old)
}

// Exempt reports whether an update passes whatever the templates say: it at
// most stops the Environment, and leaves its labels alone. If so, env gets the
// spec to store. In any case it keeps a templateRef that it has left out.
func Exempt(env, old *api.Environment) bool {
	if ref, was := env.Spec.TemplateRef, old.Spec.TemplateRef; was != nil && (ref == nil || fits(*ref, *was)) {
		env.Spec.TemplateRef = was.DeepCopy()
	}
	if !maps.Equal(env.Labels, old.Labels) || !sameOrStopped(env.Spec, old.Spec) {
		return false
	}
	desired := env.Spec.DesiredStatus
	env.Spec = *old.Spec.DeepCopy()
	env.Spec.DesiredStatus = desired
	return true
}

// Admit gives an Environment its template and defaults, and returns all that is
// then wrong with it. On a create, old is nil.
func (c Chain) Admit(env, old *api.Environment) field.ErrorList {
	var was *api.TemplateReference
	if old != nil {
		if Exempt(env, old) {
			return nil
		}
		if byValue.DeepEqual(env.Spec, old.Spec) {
			return c.admitLabels(env, old)
		}
		was = old.Spec.TemplateRef
	}
	if errs := validateCounts(&env.Spec); len(errs) > 0 {
		return errs
	}
	own, err := c.choose(env.Spec.TemplateRef, was)
	if err != nil {
		return field.ErrorList{err}
	}
	binding, err := c.binding(own)
	if err != nil {
		return field.ErrorList{err}
	}
	keepsClass := env.Spec.Storage == nil || env.Spec.Storage.StorageClassName == ""
	fillIn(env, own, binding)
	if old != nil {
		if keepsClass && env.Spec.Storage != nil && hasVolume(old) {
			env.Spec.Storage.StorageClassName = old.Spec.Storage.StorageClassName
		}
		// A manifest that is sent again lacks the defaults, and is no change for that.
		if Exempt(env, old) {
			return nil
		}
	}

	errs := append(validateSpec(&env.Spec), checkVolume(env, old)...)
	for _, t := range binding {
		errs = append(errs, t.check(env)...)
	}
	if own != nil {
		errs = append(errs, own.checkMountPath(env.Spec.Storage)...)
	}
	if len(errs) == 0 {
		canonicalize(&env.Spec)
	}
	return errs
}

// admitLabels judges an edit of the metadata alone, which must not change the spec.
func (c Chain) admitLabels(env, old *api.Environment) (errs field.ErrorList) {
	env.Spec = *old.Spec.DeepCopy()
	var own *Template
	if ref := env.Spec.TemplateRef; ref != nil {
		var err *field.Error
		if own, err = c.choose(ref, ref); err != nil {
			return field.ErrorList{err}
		}
		fillLabels(env, own.Spec.BaseLabels)
	}
	binding, err := c.binding(own)
	if err != nil {
		return field.ErrorList{err}
	}
	for _, t := range binding {
		errs = append(errs, t.checkLabels(env.Labels)...)
	}
	return errs
}

func hasVolume(env *api.Environment) bool {
	return env.Spec.Storage != nil && (env.Status.CanonicalID != "" || env.Status.Namespace != "" || env.Status.Phase == api.PhaseRunning)
}

func checkVolume(env, old *api.Environment) (errs field.ErrorList) {
	if old == nil || !hasVolume(old) {
		return nil
	}
	path, now, before := specPath.Child("storage"), env.Spec.Storage, old.Spec.Storage
	if now == nil {
		return field.ErrorList{field.Required(path, "provisioned storage goes only with the Environment")}
	}
	if compare(now.Size, before.Size) < 0 {
		errs = append(errs, field.Invalid(path.Child("size"), now.Size.Text, "provisioned storage cannot shrink; it has "+before.Size.Text))
	}
	if now.StorageClassName != before.StorageClassName {
		errs = append(errs, field.Invalid(path.Child("storageClassName"), clip(now.StorageClassName), "provisioned storage cannot change its class; make a new Environment"))
	}
	return errs
}

// compare returns 0 if a quantity is missing or malformed, which validation reports.
func compare(a, b *api.Quantity) int {
	if a == nil || b == nil {
		return 0
	}
	x, errX := a.Parse()
	y, errY := b.Parse()
	if errX != nil || errY != nil {
		return 0
	}
	return x.Cmp(y)
}

// canonicalize writes valid quantities as Kubernetes does: 8000m as 8, 0.5 as 500m.
func canonicalize(spec *api.EnvironmentSpec) {
	canonical := func(q api.Quantity) api.Quantity {
		amount := q.Amount()
		return api.Quantity{Text: amount.String()}
	}
	for _, list := range []api.ResourceList{spec.Resources.Requests, spec.Resources.Limits} {
		for name, q := range list {
			list[name] = canonical(q)
		}
	}
	if spec.Storage != nil {
		*spec.Storage.Size = canonical(*spec.Storage.Size)
	}
}
