package e2e

import (
	"net/http"
	"strings"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	envapi "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
	"arbor.dev/arbor/test/framework"
)

const envInvalid = http.StatusUnprocessableEntity

func TestEnvironmentBoundsAtTheirEdges(t *testing.T) {
	t.Parallel()
	parent, alice := envTree(t)
	blame := "template arbor-shared/standard in " + parent.ws.Path

	env := alice.create(t, "plain", envTeam)
	envWantSpec(t, env, `{templateRef: {name: standard, namespace: arbor-shared, path: "`+parent.ws.Path+`"}, desiredStatus: Running, image: "ubuntu:24.04",
		env: [{name: TEAM_ID, value: team-a1}, {name: LANG, value: C.UTF-8}], resources: {requests: {cpu: 500m, memory: 1Gi}, limits: {cpu: 2, memory: 4Gi}},
		storage: {size: 10Gi, mountPath: /workspace}, idleShutdown: {enabled: true, idleTimeoutInMinutes: 60}}`)
	framework.WantEqual(t, "the owner", env.Status.Owner, envapi.Owner{Name: "alice", UID: "uid-alice", GlobalName: "alice"})

	for _, tc := range []struct {
		spec    string
		within  []string
		outside map[string]string
	}{
		{"resources: {requests: {cpu: X}}", []string{"500m", "0.5", "8", `"8"`, "8000m"}, map[string]string{"499m": "at least 500m", "8001m": "at most 8"}},
		{"resources: {limits: {cpu: X}}", []string{"500m", "8"}, map[string]string{"499m": "at least 500m", "8001m": "at most 8"}},
		{"resources: {limits: {memory: X}}", []string{"1Gi", "1024Mi", "32Gi"}, map[string]string{"1073741823": "at least 1Gi", "34359738369": "at most 32Gi"}},
		{"resources: {limits: {nvidia.com/gpu: X}}", []string{"0", "4"}, map[string]string{"-1": "at least 0", "5": "at most 4"}},
		{"storage: {size: X}", []string{"5Gi", "100Gi"}, map[string]string{"5119Mi": "at least 5Gi", "102401Mi": "at most 100Gi"}},
		{"idleShutdown: {idleTimeoutInMinutes: X}", []string{"15", "480"}, map[string]string{"14": "at least 15", "481": "at most 480"}},
		{"idleShutdown: {enabled: false, idleTimeoutInMinutes: X}", []string{"481"}, nil},
		{`image: "X"`, []string{"python:3.13"}, map[string]string{"python:3.12": "one of ubuntu:24.04, python:3.13"}},
	} {
		for _, value := range tc.within {
			alice.try(t, envTeam+", "+strings.Replace(tc.spec, "X", value, 1)).WantCode(t, http.StatusCreated)
		}
		for value, bound := range tc.outside {
			alice.try(t, envTeam+", "+strings.Replace(tc.spec, "X", value, 1)).WantStatus(t, envInvalid, value, bound, blame)
		}
	}

	alice.post(t, envPath, "metadata: {name: all}\nspec: {image: other, resources: {limits: {cpu: 9}}, storage: {size: 1Gi}, env: [{name: TEAM_ID, value: Team-A}]}").
		WantStatus(t, envInvalid, "spec.image", "spec.resources.limits[cpu]", "spec.storage.size", "spec.env[TEAM_ID]", "^team-[a-z0-9]+$", "metadata.labels[cost-center]")
	alice.try(t, "").WantStatus(t, envInvalid, "spec.env[TEAM_ID]: Required")
	alice.try(t, "env: [{name: TEAM_ID, value: team-a}, {name: TEAM_ID, value: other}]").WantStatus(t, envInvalid, "Duplicate")
	alice.try(t, "env: [{name: TEAM_ID, valueFrom: {fieldRef: {fieldPath: metadata.name}}}]").WantStatus(t, envInvalid, "valueFrom", blame)
}

func TestEnvironmentWritesOfEveryKindAreChecked(t *testing.T) {
	t.Parallel()
	parent, alice := envTree(t)
	env := alice.create(t, "dev", envTeam)

	for memory, advice := range map[string]string{"1GB": "write 1Gi", "33Gi": "at most 32Gi", "1e999999999": "exponent"} {
		value := `"` + memory + `"`
		alice.try(t, envTeam+", resources: {limits: {memory: "+value+"}}").WantStatus(t, envInvalid, "spec.resources.limits[memory]", advice)
		for patchType, patch := range map[types.PatchType]string{
			types.MergePatchType:          `{"spec":{"resources":{"limits":{"cpu":3,"memory":` + value + `}}}}`,
			types.StrategicMergePatchType: `{"spec":{"resources":{"limits":{"cpu":3,"memory":` + value + `}}}}`,
			types.JSONPatchType:           `[{"op":"replace","path":"/spec/resources/limits/memory","value":` + value + `}]`,
			types.ApplyPatchType:          envManifest("dev", "resources: {limits: {cpu: 0.5, memory: "+value+"}}"),
		} {
			_, err := alice.Patch(t.Context(), "dev", patchType, []byte(patch), metav1.PatchOptions{FieldManager: "test"})
			framework.WantStatus(t, err, envInvalid, "spec.resources.limits[memory]", advice)
		}
		changed := env.DeepCopy()
		changed.Spec.Resources.Limits["memory"] = envapi.Quantity{Text: memory}
		_, err := alice.Update(t.Context(), changed, metav1.UpdateOptions{})
		framework.WantStatus(t, err, envInvalid, advice)
	}

	_, err := alice.merge(t, "dev", `{"metadata":{"labels":{"cost-center":null}}}`)
	framework.WantStatus(t, err, envInvalid, "cost-center")
	_, err = alice.merge(t, "dev", `{"spec":{"templateRef":null,"image":"other"}}`)
	framework.WantStatus(t, err, envInvalid, "standard")
	_, err = alice.merge(t, "dev", `{"status":{"canonicalID":"bob-1234567"}}`, "status")
	framework.WantStatus(t, err, http.StatusForbidden, "only the provisioner")
	same := alice.mustMerge(t, "dev", `{"spec":{"templateRef":null,"resources":{"limits":{"cpu":"2000m"}}},"status":{"namespace":"x","owner":{"name":"bob"}}}`)
	framework.WantEqual(t, "spec, status and generation", []any{same.Spec, same.Status, same.Generation}, []any{env.Spec, env.Status, env.Generation})

	parent.putTemplate(t, envShared, "small", "", `defaultImage: "ubuntu:24.04", resourceBounds: {resources: {cpu: {max: 1}}}`)
	_, err = alice.merge(t, "dev", `{"spec":{"templateRef":{"name":"small"}}}`)
	framework.WantStatus(t, err, envInvalid, "at most 1", "small")

	alice.mustMerge(t, "dev", `{"spec":{"storage":{"size":"9Gi"}}}`)
	envsIn(t, alice.ws, framework.Admin).mustMerge(t, "dev", `{"status":{"canonicalID":"alice-1234567"}}`, "status")
	_, err = alice.merge(t, "dev", `{"spec":{"storage":{"size":"8Gi"}}}`)
	framework.WantStatus(t, err, envInvalid, "cannot shrink")

	apply := func(spec string) *envapi.Environment {
		applied, err := alice.Patch(t.Context(), "applied", types.ApplyPatchType, []byte(envManifest("applied", spec)), metav1.PatchOptions{FieldManager: "test"})
		framework.NoError(t, err, "apply")
		return applied
	}
	spec := envTeam + ", templateRef: {name: standard}, resources: {limits: {cpu: 4000m}}"
	first, second := apply(spec), apply(spec)
	framework.WantEqual(t, "the owner", first.Status.Owner.Name, "alice")
	framework.WantEqual(t, "the limit and the generation", []any{second.Spec.Resources.Limits["cpu"].Text, second.Generation}, []any{"4", int64(1)})
}

func TestEnvironmentCanAlwaysBeStopped(t *testing.T) {
	t.Parallel()
	parent, alice := envTree(t)
	templates := parent.cluster.EnvironmentTemplates(envShared)
	edit := func(patch string) {
		_, err := templates.Patch(t.Context(), "standard", types.MergePatchType, []byte(patch), metav1.PatchOptions{})
		framework.NoError(t, err, "edit the template")
	}
	spec := envTeam + ", resources: {limits: {cpu: 8}}"
	kubectl := alice.ws.Kubectl(t, framework.Alice)
	kubectl.Apply(envManifest("applied", spec))
	before := alice.create(t, "tightened", spec)
	alice.create(t, "deleting", spec)
	alice.create(t, "gone", spec)
	alice.mustMerge(t, "gone", `{"metadata":{"finalizers":["example.com/hold"]}}`)

	edit(`{"spec":{"resourceBounds":{"resources":{"cpu":{"max":4}}},"baseEnv":[{"name":"NEW","value":"1"}],"baseLabels":{"new":"1"}}}`)
	_, err := alice.merge(t, "tightened", `{"spec":{"desiredStatus":"Stopped","args":["x"]}}`)
	framework.WantStatus(t, err, envInvalid, "at most 4")
	before.Spec.DesiredStatus = envapi.DesiredStopped
	framework.WantEqual(t, "the stopped spec", alice.mustMerge(t, "tightened", envStop).Spec, before.Spec)
	kubectl.Apply(envManifest("applied", spec+", desiredStatus: Stopped"))
	framework.WantEqual(t, "the spec after a new label", alice.mustMerge(t, "tightened", `{"metadata":{"labels":{"a":"b"}}}`).Spec, before.Spec)
	_, err = alice.merge(t, "tightened", `{"spec":{"desiredStatus":"Running"}}`)
	framework.WantStatus(t, err, envInvalid, "at most 4")

	framework.NoError(t, templates.Delete(t.Context(), "standard", metav1.DeleteOptions{}), "delete the template")
	alice.mustMerge(t, "deleting", envStop)
	alice.try(t, envTeam+", templateRef: {name: standard}").WantStatus(t, envInvalid, "being deleted")

	edit(`{"metadata":{"finalizers":null}}`)
	alice.mustMerge(t, "gone", envStop)
	alice.mustMerge(t, "gone", `{"metadata":{"finalizers":null}}`)
	_, err = alice.merge(t, "gone", `{"spec":{"desiredStatus":"Running"}}`)
	framework.WantStatus(t, err, envInvalid, "is gone")
}

func TestEnvironmentEnforcedBoundsBindAWorkspacesAdmin(t *testing.T) {
	t.Parallel()
	parent, alice := envTree(t)
	parent.putTemplate(t, envShared, "ceiling", "", "enforced: true, resourceBounds: {resources: {cpu: {max: 4}}}")
	alice.putTemplate(t, envShared, "ceiling", "", "enforced: true, resourceBounds: {resources: {cpu: {max: 64}}}")
	alice.putTemplate(t, "default", "mine", `environments.arbor.dev/default-template: "true"`, "defaultImage: mine, resourceBounds: {resources: {cpu: {max: 32}}}")
	blame := "enforced template arbor-shared/ceiling in " + parent.ws.Path + ")"

	framework.WantEqual(t, "the omitted limit", alice.create(t, "open", "").Spec.Resources.Limits["cpu"].Text, "4")
	alice.try(t, "resources: {limits: {cpu: 5}}").WantStatus(t, envInvalid, blame)
	alice.try(t, "resources: {limits: {cpu: 0}}").WantStatus(t, envInvalid, "no limit", blame)
	alice.try(t, "storage: {size: 1Gi, mountPath: /.arbor/settings/}").WantStatus(t, envInvalid, "the agent's")

	alice.ws.Kubectl(t, framework.Alice).Apply(`
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicy
metadata: {name: more}
spec:
  reinvocationPolicy: IfNeeded
  matchConstraints:
    resourceRules: [{apiGroups: [environments.arbor.dev], apiVersions: ["*"], resources: [environments], operations: [CREATE, UPDATE]}]
  mutations:
  - patchType: JSONPatch
    jsonPatch: {expression: '[JSONPatch{op: "replace", path: "/spec/resources/limits/cpu", value: "32"}]'}
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicyBinding
metadata: {name: more}
spec: {policyName: more}`)
	alice.try(t, "resources: {limits: {cpu: 1}}").WantStatus(t, envInvalid, `"32"`, blame)
	_, err := alice.merge(t, "open", envStop)
	framework.WantStatus(t, err, envInvalid, `"32"`, blame)
}
