package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"testing"

	admissionv1 "k8s.io/api/admission/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/test/framework"
)

// policyGadgetCRD has two versions. Its list of parts merges by name if listType is "map".
func policyGadgetCRD(listType string) string {
	if listType == "map" {
		listType += ", x-kubernetes-list-map-keys: [name]"
	}
	version := `served: true, subresources: {scale: {specReplicasPath: .spec.replicas, statusReplicasPath: .status.replicas}},
        schema: {openAPIV3Schema: {type: object, properties: {status: {type: object, properties: {replicas: {type: integer}}}, spec: {type: object, properties: {
        replicas: {type: integer}, note: {type: string},
        parts: {type: array, x-kubernetes-list-type: ` + listType + `,
        items: {type: object, required: [name], properties: {name: {type: string}, count: {type: integer, default: 1}}}}}}}}}`
	return fmt.Sprintf(`{apiVersion: apiextensions.k8s.io/v1, kind: CustomResourceDefinition, metadata: {name: gadgets.example.com},
        spec: {group: example.com, scope: Cluster, names: {plural: gadgets, kind: Gadget},
        versions: [{name: v1, storage: true, %[1]s}, {name: v2, storage: false, %[1]s}]}}`, version)
}

func policyGadget(version, name, spec string) string {
	return fmt.Sprintf("{apiVersion: example.com/%s, kind: Gadget, metadata: {name: %s}, spec: {%s}}", version, name, spec)
}

func policyGadgets(resource string) string {
	return fmt.Sprintf("{apiGroups: [example.com], apiVersions: [v1], operations: [CREATE, UPDATE], resources: [%s]}", resource)
}

func policySpecOf(t *testing.T, obj *unstructured.Unstructured) string {
	t.Helper()
	spec, err := json.Marshal(obj.Object["spec"])
	framework.NoError(t, err, "encode a spec")
	return obj.GetAPIVersion() + " " + string(spec)
}

func TestPolicyTakesCustomParams(t *testing.T) {
	t.Parallel()
	limits := map[*framework.Workspace]int{framework.NewWorkspace(t): 1, framework.NewWorkspace(t): 2}
	for ws, limit := range limits {
		policyCreate(t, ws, policyValidating("limit", policyConfigMaps, `paramKind: {apiVersion: example.com/v2, kind: Gadget},
        validations: [{expression: "size(object.data) <= params.spec.replicas", messageExpression: "'at most ' + string(params.spec.replicas)"}]`,
			"paramRef: {name: limit, parameterNotFoundAction: Deny}")...)
		policyWantRefused(t, ws, http.StatusUnprocessableEntity, "does not serve the paramKind")
		policyCreate(t, ws, policyGadgetCRD("map"))
		policyWantRefused(t, ws, http.StatusUnprocessableEntity, "no params found")
		policyCreate(t, ws, policyGadget("v1", "limit", fmt.Sprint("replicas: ", limit)))
	}
	for ws, limit := range limits {
		policyWantStored(t, ws, map[string]string{"a": ""}, "a", "")
		policyWantRefused(t, ws, http.StatusUnprocessableEntity, fmt.Sprint("at most ", limit), "a", "", "b", "", "c", "")
	}
}

func TestPolicyMergesByTheSchemaOfItsWorkspace(t *testing.T) {
	t.Parallel()
	merging, atomic := framework.NewWorkspace(t), framework.NewWorkspace(t)
	for ws, listType := range map[*framework.Workspace]string{merging: "map", atomic: "atomic"} {
		policyCreate(t, ws, policyGadgetCRD(listType))
		policyCreate(t, ws, policyMutating("part", policyGadgets("gadgets"),
			`mutations: [{patchType: ApplyConfiguration, applyConfiguration: {expression: "Object{spec: Object.spec{parts: [Object.spec.parts{name: object.apiVersion}]}}"}}]`, "")...)
	}
	gadget := policyGadget("v2", "one", "parts: [{name: own, count: 5}]")
	stored, err := policySend(t, merging.Dynamic(framework.Admin), gadget)
	framework.NoError(t, err, "create a Gadget")
	framework.WantEqual(t, "the Gadget", policySpecOf(t, stored), `example.com/v2 {"parts":[{"count":5,"name":"own"},{"count":1,"name":"example.com/v1"}]}`)

	_, err = policySend(t, atomic.Dynamic(framework.Admin), gadget)
	framework.WantStatus(t, err, http.StatusForbidden, "may not mutate atomic")
}

func TestPolicyMutatesAScale(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	policyCreate(t, ws, policyGadgetCRD("map"), policyGadget("v1", "one", "replicas: 1"))
	policyCreate(t, ws, policyMutating("double", policyGadgets("gadgets/scale"),
		`mutations: [{patchType: ApplyConfiguration, applyConfiguration: {expression: "Object{spec: Object.spec{replicas: 2 * object.spec.replicas}}"}}]`, "")...)
	gadgets := ws.Dynamic(framework.Admin).Resource(schema.GroupVersionResource{Group: "example.com", Version: "v1", Resource: "gadgets"})
	scale, err := gadgets.Patch(t.Context(), "one", "application/merge-patch+json", []byte(`{"spec": {"replicas": 3}}`), metav1.PatchOptions{}, "scale")
	framework.NoError(t, err, "scale a Gadget")
	framework.WantEqual(t, "the Scale", policySpecOf(t, scale), `autoscaling/v1 {"replicas":6}`)
}

func TestPolicyIsTypeCheckedAgainstCustomKinds(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	policyCreate(t, ws, policyGadgetCRD("map"))
	policyCreate(t, ws, policyValidating("typo", policyGadgets("gadgets"),
		`validations: [{expression: "object.spec.replicas > size(object.metadata.labels)"}, {expression: "object.spec.note > 1"}]`, "")...)
	policyWantTypeWarnings(t, ws, "typo", 1, "spec.validations[1].expression", "no matching overload")
}

func TestWebhookSeesTheVersionThatItAsksFor(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	equivalent := webhookServe(t, func(map[string]string) admissionv1.AdmissionResponse {
		return webhookPatch(`[{"op": "copy", "from": "/apiVersion", "path": "/spec/note"}, {"op": "add", "path": "/spec/parts", "value": [{"name": "added"}]}]`)
	})
	exact := webhookServe(t, webhookDeny)
	policyCreate(t, ws, policyGadgetCRD("map"),
		equivalent.configuration("Mutating", "equivalent", policyGadgets("gadgets"), ""),
		exact.configuration("Validating", "exact", policyGadgets("gadgets"), "matchPolicy: Exact"))

	stored, err := policySend(t, ws.Dynamic(framework.Admin), policyGadget("v2", "one", ""))
	framework.NoError(t, err, "create a Gadget")
	framework.WantEqual(t, "the Gadget", policySpecOf(t, stored), `example.com/v2 {"note":"example.com/v1","parts":[{"count":1,"name":"added"}]}`)
	seen := equivalent.take()[0]
	framework.WantEqual(t, "the versions in the review", []string{seen.Kind.Version, seen.Resource.Version, seen.RequestKind.Version}, []string{"v1", "v1", "v2"})

	_, err = policySend(t, ws.Dynamic(framework.Admin), policyGadget("v1", "two", ""))
	framework.WantStatus(t, err, http.StatusForbidden, "not today")
}

// A definition is the one built-in kind that is held in another form than it is served in.
func TestWebhookMutatesADefinition(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	const definitions = `{apiGroups: [apiextensions.k8s.io], apiVersions: [v1], operations: [CREATE], resources: [customresourcedefinitions]}`
	hook := webhookServe(t, func(map[string]string) admissionv1.AdmissionResponse {
		return webhookPatch(`[{"op": "add", "path": "/spec/names/shortNames", "value": ["gd"]}]`)
	})
	policyCreate(t, ws, hook.configuration("Mutating", "short", definitions, "reinvocationPolicy: IfNeeded"))
	policyCreate(t, ws, policyMutating("singular", definitions,
		`mutations: [{patchType: ApplyConfiguration, applyConfiguration: {expression: "Object{spec: Object.spec{names: Object.spec.names{singular: 'gizmo'}}}"}}]`, "")...)
	stored, err := policySend(t, ws.Dynamic(framework.Admin), policyGadgetCRD("map"))
	framework.NoError(t, err, "create a definition")
	framework.WantContains(t, policySpecOf(t, stored), `"shortNames":["gd"]`, `"singular":"gizmo"`)
}
