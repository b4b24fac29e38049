package environment

import (
	"fmt"
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"sigs.k8s.io/yaml"

	api "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
)

const shared = api.DefaultSharedNamespace

// parse takes an object's members in YAML's flow style.
func parse[T any](t *testing.T, members string) (value T) {
	t.Helper()
	if err := yaml.UnmarshalStrict([]byte("{"+members+"}"), &value); err != nil {
		t.Fatal(err)
	}
	return value
}

func newTemplate(name string, isDefault bool, spec api.EnvironmentTemplateSpec) *Template {
	obj := &api.EnvironmentTemplate{Spec: spec}
	obj.Namespace, obj.Name, obj.Labels = shared, name, map[string]string{api.DefaultTemplateLabel: fmt.Sprint(isDefault)}
	return NewTemplate("root", obj)
}

func wantErrors(t *testing.T, errs field.ErrorList, fragment string) {
	t.Helper()
	if (fragment == "") != (len(errs) == 0) || !strings.Contains(fmt.Sprint(errs), fragment) {
		t.Errorf("got the errors %v, want %q", errs, fragment)
	}
}

func TestAdmit(t *testing.T) {
	const (
		probe = "detection: {httpGet: {port: 80, path: /s, field: last_activity}}"
		idle  = "defaultIdleShutdown: {idleTimeoutInMinutes: 30, " + probe + "}"
		fixed = idle + ", idleShutdownOverrides: {allow: false}"
	)
	for _, tc := range []struct{ name, own, enforced, spec, stored, refusal string }{
		{name: "default image only", spec: "image: b", refusal: "must be one of a"},
		{name: "any image", own: "allowedImages: [a], allowCustomImages: true", spec: "image: b"},
		{name: "enforced list", own: "allowCustomImages: true", enforced: "allowedImages: [c]", spec: "image: b", refusal: "one of c (enforced template arbor-shared/ceiling in root)"},
		{name: "tightest max", own: "resourceBounds: {resources: {cpu: {max: 8}, memory: {max: 1Gi}}}", enforced: "resourceBounds: {resources: {cpu: {max: 4}, memory: {max: 2Gi}}}",
			stored: "resources: {limits: {cpu: 4, memory: 1Gi}}"},
		{name: "default limit over an enforced max", own: "defaultResources: {limits: {cpu: 8}}", enforced: "resourceBounds: {resources: {cpu: {max: 4}}}", refusal: "at most 4"},
		{name: "defaults give way", own: "defaultResources: {requests: {cpu: 1, memory: 2Gi}, limits: {cpu: 2, memory: 4Gi}}", spec: "resources: {requests: {cpu: 3}, limits: {memory: 1024Mi}}",
			stored: "resources: {requests: {cpu: 3, memory: 1Gi}, limits: {cpu: 3, memory: 1Gi}}"},
		{name: "limit of zero", enforced: "resourceBounds: {resources: {memory: {max: 1Gi}}}", spec: "resources: {limits: {memory: 0Gi}}", refusal: "no limit"},
		{name: "no device", enforced: "resourceBounds: {resources: {a.io/gpu: {max: 0}}}", spec: "resources: {limits: {a.io/gpu: 0}}"},
		{name: "storage over the agent", spec: "storage: {size: 1Gi, mountPath: //.arbor/settings/}", refusal: "the agent's"},
		{name: "storage beside the agent", spec: "storage: {size: 1Gi, mountPath: /.arbor2}"},
		{name: "request over limit", spec: "resources: {requests: {cpu: 2}, limits: {cpu: 1}}", refusal: "must not exceed the limit"},
		{name: "omitted device with a min", own: "resourceBounds: {resources: {a.io/gpu: {min: 1}}}", refusal: "limits[a.io/gpu]: Required"},
		{name: "amount that cannot be written again", spec: "resources: {limits: {memory: 1000E}}", refusal: "less than 8Ei"},
		{name: "timeout keeps detection", own: idle, spec: "idleShutdown: {idleTimeoutInMinutes: 5}", stored: "idleShutdown: {enabled: true, idleTimeoutInMinutes: 5, " + probe + "}"},
		{name: "fixed: off", own: fixed, spec: "idleShutdown: {enabled: false}", refusal: "must be true"},
		{name: "fixed: timeout", own: fixed, spec: "idleShutdown: {idleTimeoutInMinutes: 31}", refusal: "must be 30"},
		{name: "fixed: detection", own: fixed, spec: "idleShutdown: {detection: {httpGet: {port: 81, path: /s}}}", refusal: "port 80"},
		{name: "fixed: bounded timeout", own: idle + ", idleShutdownOverrides: {allow: false, maxIdleTimeoutInMinutes: 31}", spec: "idleShutdown: {idleTimeoutInMinutes: 31}",
			stored: "idleShutdown: {enabled: true, idleTimeoutInMinutes: 31, " + probe + "}"},
		{name: "fixed from above", enforced: fixed, refusal: "must be true"},
		{name: "own variable wins", own: "baseEnv: [{name: A, value: base}, {name: B, value: base}]", spec: "env: [{name: B}]", stored: "env: [{name: B}, {name: A, value: base}]"},
		{name: "not anchored", own: "envRequirements: [{name: A, regex: b}, {name: B, regex: b}]", spec: "env: [{name: A, value: abc}]"},
		{name: "empty is not set", own: "envRequirements: [{name: A, required: true}]", spec: "env: [{name: A}]", refusal: "must be set"},
		{name: "secret", spec: "env: [{name: A, valueFrom: {secretKeyRef: {name: a, key: b}}}]", refusal: "Secrets"},
		{name: "storage over a volume", own: "pod: {volumes: [{name: v, mountPath: /v, size: 1Gi}]}", spec: "storage: {size: 1Gi, mountPath: /v/}", refusal: "there already"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			own, enforced := parse[api.EnvironmentTemplateSpec](t, tc.own), parse[api.EnvironmentTemplateSpec](t, tc.enforced)
			own.DefaultImage, enforced.Enforced = "a", true
			chain := Chain{newTemplate("own", true, own), newTemplate("ceiling", false, enforced)}
			env := &api.Environment{Spec: parse[api.EnvironmentSpec](t, tc.spec)}
			env.Spec.DesiredStatus = api.DesiredRunning
			wantErrors(t, chain.Admit(env, nil), tc.refusal)

			got := env.Spec
			got.TemplateRef, got.DesiredStatus, got.Image = nil, "", ""
			if want := parse[api.EnvironmentSpec](t, tc.stored); tc.stored != "" && !equality.Semantic.DeepEqual(got, want) {
				t.Errorf("stored %+v, want %+v", got, want)
			}
		})
	}
}

func TestTheTemplatesThatApplyAreBounded(t *testing.T) {
	var chain Chain
	for i := range maxBinding + 1 {
		chain = append(chain, newTemplate(fmt.Sprint("t", i), false, api.EnvironmentTemplateSpec{Enforced: true}))
	}
	env := &api.Environment{Spec: api.EnvironmentSpec{DesiredStatus: api.DesiredRunning, Image: "a"}}
	wantErrors(t, chain[:maxBinding].Admit(env, nil), "")
	wantErrors(t, chain.Admit(env.DeepCopy(), nil), "33 templates apply")
	changed := env.DeepCopy()
	changed.Spec.DesiredStatus = api.DesiredStopped
	wantErrors(t, chain.Admit(changed, env), "")
	changed = env.DeepCopy()
	changed.Labels = map[string]string{"a": "b"}
	wantErrors(t, chain.Admit(changed, env), "33 templates apply")
}

func TestValidateTemplate(t *testing.T) {
	for spec, refusal := range map[string]string{
		"enforced: true":                      "",
		"defaultImage: a, allowedImages: [b]": "spec.defaultImage",
		"defaultResources: {limits: {cpu: 2}}, resourceBounds: {resources: {cpu: {max: 1}}}":                  "defaultResources.limits[cpu]",
		"resourceBounds: {resources: {gpu: {max: 1}}}":                                                        "nvidia.com/gpu",
		"resourceBounds: {resources: {cpu: {max: 0}}}":                                                        "no limit",
		"primaryStorage: {minSize: 2Gi, maxSize: 1Gi}":                                                        "minSize",
		"primaryStorage: {defaultSize: 1Gi, minSize: 2Gi}":                                                    "defaultSize",
		"defaultIdleShutdown: {idleTimeoutInMinutes: 5}, idleShutdownOverrides: {minIdleTimeoutInMinutes: 6}": "at least 6",
		"idleShutdownOverrides: {minIdleTimeoutInMinutes: 6, maxIdleTimeoutInMinutes: 5}":                     "must not exceed",
		"idleShutdownOverrides: {allow: false}":                                                               "defaultIdleShutdown: Required",
		"baseEnv: [{name: A, value: a}], envRequirements: [{name: A, regex: b}]":                              "baseEnv[A]",
		"baseLabels: {a: a}, labelRequirements: [{key: a, regex: b}]":                                         "baseLabels[a]",
		"envRequirements: [{name: A, regex: " + strings.Repeat("a", 1025) + "}]":                              "1024 bytes",
		"envRequirements: [{name: A, regex: '" + strings.Repeat("a{1000}", 11) + "'}]":                        "steps",
		"pod: {networkClass: open}":                                                                           "networkClass",
		"pod: {allowEgressToCIDRs: [10.0.0.1/8]}":                                                             "allowEgressToCIDRs[0]",
		"pod: {files: [{path: /a/../b}]}":                                                                     "files[0].path",
		"primaryStorage: {defaultSize: 1Gi}, pod: {volumes: [{name: a, mountPath: /workspace, size: 1Gi}]}":   "Duplicate",
	} {
		wantErrors(t, ValidateTemplate(newTemplate("t", false, parse[api.EnvironmentTemplateSpec](t, spec)).EnvironmentTemplate, shared), refusal)
	}
}
