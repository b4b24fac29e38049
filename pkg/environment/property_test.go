package environment

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/utils/ptr"

	api "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
)

var drawnResources = []corev1.ResourceName{"cpu", "memory", "a.io/gpu"}

type dice struct{ *rand.Rand }

func (d dice) oneIn(n int) bool { return d.IntN(n) == 0 }

func (d dice) word() string { return []string{"a", "ab", "b"}[d.IntN(3)] }

func (d dice) maybeWord() string {
	if d.oneIn(2) {
		return ""
	}
	return d.word()
}

func (d dice) maybeNumber(from, to int) *int32 {
	if !d.oneIn(3) {
		return nil
	}
	return ptr.To(int32(from + d.IntN(to-from+1)))
}

func (d dice) maybeAmount(from, to int) *api.Quantity {
	n := d.maybeNumber(from, to)
	if n == nil {
		return nil
	}
	return api.NewQuantity(fmt.Sprintf([]string{"%d", "%d000m", "%d.0"}[d.IntN(3)], *n))
}

func (d dice) resources() api.Resources {
	r := api.Resources{Requests: api.ResourceList{}, Limits: api.ResourceList{}}
	for _, name := range drawnResources {
		if q := d.maybeAmount(1, 6); q != nil {
			r.Requests[name] = *q
		}
		if q := d.maybeAmount(3, 9); q != nil {
			r.Limits[name] = *q
		} else if d.oneIn(20) {
			r.Limits[name] = *zero
		}
	}
	return r
}

func (d dice) idleShutdown() *api.IdleShutdown {
	if d.oneIn(2) {
		return nil
	}
	return &api.IdleShutdown{Enabled: ptr.To(!d.oneIn(4)), IdleTimeoutInMinutes: ptr.To(1 + d.Int32N(9))}
}

func (d dice) template(name string) *Template {
	for {
		spec := api.EnvironmentTemplateSpec{
			Enforced: d.oneIn(2), DefaultImage: d.maybeWord(), AllowCustomImages: d.oneIn(2), DefaultResources: d.resources(),
			ResourceBounds:        api.ResourceBounds{Resources: map[corev1.ResourceName]api.Range{}},
			PrimaryStorage:        api.PrimaryStorage{DefaultSize: d.maybeAmount(1, 9), MinSize: d.maybeAmount(1, 3), MaxSize: d.maybeAmount(6, 9)},
			DefaultIdleShutdown:   d.idleShutdown(),
			IdleShutdownOverrides: api.IdleShutdownOverrides{Allow: ptr.To(!d.oneIn(4)), MinIdleTimeoutInMinutes: d.maybeNumber(1, 3), MaxIdleTimeoutInMinutes: d.maybeNumber(6, 9)},
		}
		for _, name := range drawnResources {
			spec.ResourceBounds.Resources[name] = api.Range{Min: d.maybeAmount(0, 2), Max: d.maybeAmount(6, 9)}
		}
		if d.oneIn(3) {
			spec.AllowedImages = []string{"a", "ab"}
		}
		if d.oneIn(3) {
			spec.EnvRequirements = []api.EnvRequirement{{Name: "V", Required: d.oneIn(2), Regex: "^a"}}
			spec.LabelRequirements = []api.LabelRequirement{{Key: "k", Required: d.oneIn(2), Regex: "^a"}}
		}
		if d.oneIn(3) {
			spec.BaseEnv, spec.BaseLabels = []api.EnvVar{{Name: "V", Value: d.word()}}, map[string]string{"k": d.word()}
		}
		if t := newTemplate(name, name == "t0", spec); len(ValidateTemplate(t.EnvironmentTemplate, shared)) == 0 {
			return t
		}
	}
}

func (d dice) environment() *api.Environment {
	env := &api.Environment{Spec: api.EnvironmentSpec{DesiredStatus: api.DesiredRunning, Image: d.maybeWord(), Resources: d.resources(), IdleShutdown: d.idleShutdown()}}
	if d.oneIn(2) {
		env.Spec.TemplateRef = &api.TemplateReference{Name: "t1"}
	}
	if size := d.maybeAmount(1, 9); size != nil {
		env.Spec.Storage = &api.Storage{Size: size}
	}
	for d.oneIn(2) {
		env.Spec.Env = append(env.Spec.Env, api.EnvVar{Name: "V", Value: d.word()})
	}
	if d.oneIn(2) {
		env.Labels = map[string]string{"k": d.word()}
	}
	return env
}

func milli(q *api.Quantity, otherwise int64) int64 {
	if q == nil {
		return otherwise
	}
	amount := resource.MustParse(q.Text)
	return amount.MilliValue()
}

// escape names a bound that the pod of an Environment would break. It shares no logic with the checks.
func escape(env *api.Environment, t *api.EnvironmentTemplateSpec) string {
	const endless = 1 << 60
	spec := &env.Spec
	for name, bounds := range t.ResourceBounds.Resources {
		request, limit := get(spec.Resources.Requests, name), get(spec.Resources.Limits, name)
		least, most := milli(request, milli(limit, 0)), milli(limit, endless)
		if name == "a.io/gpu" {
			most = milli(limit, least)
		} else if most == 0 {
			most = endless
		}
		if least > most || least < milli(bounds.Min, 0) || most > milli(bounds.Max, endless) {
			return string(name)
		}
	}
	if s := spec.Storage; s != nil && (milli(s.Size, 0) < milli(t.PrimaryStorage.MinSize, 0) || milli(s.Size, 0) > milli(t.PrimaryStorage.MaxSize, endless)) {
		return "storage"
	}
	unbounded := t.AllowCustomImages || (t.Enforced && t.DefaultImage == "" && t.AllowedImages == nil)
	if !unbounded && spec.Image != t.DefaultImage && !slices.Contains(t.AllowedImages, spec.Image) {
		return "image"
	}
	idle, rules := spec.IdleShutdown, t.IdleShutdownOverrides
	if !*rules.Allow && idle.IsEnabled() != t.DefaultIdleShutdown.IsEnabled() {
		return "idle shutdown"
	}
	if idle.IsEnabled() && (*idle.IdleTimeoutInMinutes < ptr.Deref(rules.MinIdleTimeoutInMinutes, 0) || *idle.IdleTimeoutInMinutes > ptr.Deref(rules.MaxIdleTimeoutInMinutes, 99)) {
		return "idle timeout"
	}
	for _, r := range t.EnvRequirements {
		if (r.Required && len(spec.Env) == 0) || slices.ContainsFunc(spec.Env, func(v api.EnvVar) bool { return !strings.HasPrefix(v.Value, "a") }) {
			return "variable"
		}
	}
	for _, r := range t.LabelRequirements {
		if value, present := env.Labels[r.Key]; (present || r.Required) && !strings.HasPrefix(value, "a") {
			return "label"
		}
	}
	return ""
}

func TestWhatIsAdmittedLiesWithinEveryTemplateThatApplies(t *testing.T) {
	const rounds = 5000
	admitted := 0
	for seed := range uint64(rounds) {
		d := dice{rand.New(rand.NewPCG(seed, 0))}
		chain := Chain{d.template("t0"), d.template("t1"), d.template("t2")}
		var old *api.Environment
		// A create, and then updates to other content.
		for range 3 {
			env := d.environment()
			if len(chain.Admit(env, old)) > 0 {
				continue
			}
			admitted, old = admitted+1, env
			for _, template := range chain {
				applies := template.Spec.Enforced || template.Name == env.Spec.TemplateRef.Name
				if bound := escape(env, &template.Spec); applies && bound != "" {
					t.Fatalf("seed %d: %+v escapes the bound on %s of %+v", seed, env.Spec, bound, template.Spec)
				}
			}
			if again := env.DeepCopy(); len(chain.Admit(again, nil)) > 0 || !equality.Semantic.DeepEqual(again, env) {
				t.Fatalf("seed %d: %+v is not admitted unchanged a second time", seed, env.Spec)
			}
			stopped := env.DeepCopy()
			stopped.Spec.DesiredStatus = api.DesiredStopped
			if errs := (Chain{d.template("t0")}).Admit(stopped, env); len(errs) > 0 {
				t.Fatalf("seed %d: stopping under other templates is refused: %v", seed, errs)
			}
		}
	}
	if admitted < rounds/10 {
		t.Errorf("only %d were admitted, which proves little", admitted)
	}
}
