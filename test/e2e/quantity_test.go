package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	admissionv1 "k8s.io/api/admission/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"

	"arbor.dev/arbor/test/framework"
)

const (
	quantityLimit = "a quantity may have 100 characters and an exponent of two digits"
	quantityRule  = `{apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [resourcequotas, configmaps]}`
)

// quantityJSON is a ResourceQuota, with a label that is no quantity but looks like one.
func quantityJSON(name, text string) string {
	return fmt.Sprintf(`{"apiVersion": "v1", "kind": "ResourceQuota", "metadata": {"name": %q, "labels": {"commit": "12e45678"}},
        "spec": {"hard": {"cpu": %q}}}`, name, text)
}

// quantityProtobuf swaps the text in for a stand-in of its length, since to encode it one would have to parse it.
func quantityProtobuf(t *testing.T, text string) string {
	standIn := strings.Repeat("9", len(text))
	raw, err := (&corev1.ResourceQuota{
		ObjectMeta: metav1.ObjectMeta{Name: "new", Labels: map[string]string{"commit": "12e45678"}},
		Spec:       corev1.ResourceQuotaSpec{Hard: corev1.ResourceList{"cpu": resource.MustParse(standIn)}},
	}).Marshal()
	framework.NoError(t, err, "encode a quota")
	data, err := (&runtime.Unknown{TypeMeta: runtime.TypeMeta{APIVersion: "v1", Kind: "ResourceQuota"}, Raw: raw}).Marshal()
	framework.NoError(t, err, "encode its envelope")
	return "k8s\x00" + strings.Replace(string(data), standIn, text, 1)
}

func TestQuantityPastTheLimitIsRefused(t *testing.T) {
	t.Parallel()
	const (
		quotas     = "/api/v1/namespaces/default/resourcequotas"
		configMaps = "/api/v1/namespaces/default/configmaps"
		asJSON     = "application/json"
		asYAML     = "application/yaml"
		asProtobuf = "application/vnd.kubernetes.protobuf"
		jsonPatch  = "application/json-patch+json"
		merge      = "application/merge-patch+json"
		strategic  = "application/strategic-merge-patch+json"
		apply      = "application/apply-patch+yaml"
		hard       = "spec.hard[cpu]: " + quantityLimit
		unexpected = "is not expected here"
	)
	ws := framework.NewWorkspace(t)
	ws.Do(t, framework.Admin, framework.Request{Method: "POST", Path: quotas, Body: quantityJSON("old", "1")}).WantCode(t, 201)

	// Each of these acts on the objects of its own name, and takes the text from an annotation.
	only := func(name string) string {
		return fmt.Sprintf(`matchConditions: [{name: only, expression: "object.metadata.name == '%s'"}], `, name)
	}
	const given = "object.metadata.annotations.text"
	patching := func(patches string) string {
		return `mutations: [{patchType: JSONPatch, jsonPatch: {expression: "[` + patches + `]"}}]`
	}
	const copyText = `[{"op": "copy", "from": "/metadata/annotations/text", "path": "/spec/hard/cpu"}]`
	copier := webhookServe(t, func(map[string]string) admissionv1.AdmissionResponse { return webhookPatch(copyText) })
	policyCreate(t, ws, copier.configuration("Mutating", "webhook", quantityRule, only("webhook")))
	policyCreate(t, ws, policyMutating("patch", quantityRule, only("patch")+patching("JSONPatch{op: 'add', path: '/spec/hard/cpu', value: "+given+"}"), "")...)
	policyCreate(t, ws, policyMutating("apply", quantityRule, only("apply")+
		`mutations: [{patchType: ApplyConfiguration, applyConfiguration: {expression: "Object{spec: Object.spec{hard: {'cpu': `+given+`}}}"}}]`, "")...)
	policyCreate(t, ws, policyMutating("rekind", quantityRule, only("rekind")+patching("JSONPatch{op: 'add', path: '/kind', value: 'ResourceQuota'}, "+
		"JSONPatch{op: 'add', path: '/spec', value: {'hard': {'cpu': "+given+"}}}"), "")...)
	policyCreate(t, ws, policyMutating("mutation", quantityRule, only("mutation")+
		patching("JSONPatch{op: 'add', path: '/spec/hard/cpu', value: string(quantity("+given+").asInteger())}"), "")...)
	policyCreate(t, ws, policyValidating("parse", quantityRule, only("parse")+`validations: [{expression: "quantity(`+given+`).isInteger()"}]`, "")...)
	policyCreate(t, ws, policyValidating("ask", quantityRule, only("ask")+`validations: [{expression: "isQuantity(`+given+`)", message: no quantity}]`, "")...)
	policyCreate(t, ws, webhookServe(t, webhookAllow).configuration("Validating", "condition", quantityRule,
		`matchConditions: [{name: parse, expression: "object.metadata.name == 'condition' && quantity(`+given+`).isInteger()"}]`))
	definition := func(group, defaultSize string) string {
		return fmt.Sprintf(`{apiVersion: apiextensions.k8s.io/v1, kind: CustomResourceDefinition, metadata: {name: disks.%s}, spec: {group: %[1]s,
        scope: Cluster, names: {plural: disks, kind: Disk}, versions: [{name: v1, served: true, storage: true, schema: {openAPIV3Schema: {type: object,
        properties: {size: {type: string, default: %q, x-kubernetes-validations: [{rule: "quantity(self).isInteger()"}]}}}}}]}}`, group, defaultSize)
	}
	policyCreate(t, ws, definition("example.com", "1"))

	type way struct {
		name, method, path, contentType, body string
		code                                  int
		message                               string
		// never says that the way is closed to a good quantity too.
		never bool
	}
	ways := func(text string) []way {
		annotated := func(name string) string {
			return fmt.Sprintf(`{"metadata": {"name": %q, "annotations": {"text": %q}}, "spec": {"hard": {"cpu": "1"}}}`, name, text)
		}
		at := func(section, field string) string {
			return fmt.Sprintf(`{%q: {%q: {"cpu": %q}}}`, section, field, text)
		}
		quota := quantityJSON("new", text)
		shard := fmt.Sprintf(`{"apiVersion": "core.kcp.io/v1alpha1", "kind": "Shard", "metadata": {"name": "new"}, "status": {"capacity": {"cpu": %q}}}`, text)
		const shards, capacity = "/apis/core.kcp.io/v1alpha1/shards", "status.capacity[cpu]: " + quantityLimit
		return []way{
			{"JSON", "POST", quotas, asJSON, quota, 400, hard, false},
			{"a JSON number", "POST", quotas, asJSON, `{"metadata": {"name": "new"}, "spec": {"hard": {"cpu": ` + text + `}}}`, 400, hard, false},
			{"YAML", "POST", quotas, asYAML, "metadata: {name: new, labels: {commit: '12e45678'}}\nspec: {hard: {cpu: '" + text + "'}}", 400, hard, false},
			{"protobuf", "POST", quotas, asProtobuf, quantityProtobuf(t, text), 400, hard, false},
			{"update", "PUT", quotas + "/old", asJSON, quantityJSON("old", text), 400, hard, false},
			{"merge patch", "PATCH", quotas + "/old/status", merge, at("status", "used"), 422, "status.used[cpu]: " + quantityLimit, false},
			{"JSON patch", "PATCH", quotas + "/old", jsonPatch,
				`[{"op": "add", "path": "/metadata/annotations", "value": {"text": "` + text + `"}}, ` + copyText[1:], 422, hard, false},
			{"strategic patch", "PATCH", quotas + "/old/status", strategic + "; charset=utf-8", at("status", "hard"), 400, "status.hard[cpu]: " + quantityLimit, false},
			{"strategic directive", "PATCH", quotas + "/old", strategic, at("spec", "$deleteFromPrimitiveList/hard"), 400, hard, false},
			{"apply", "PATCH", quotas + "/new", apply, quota, 400, hard, false},

			{"a Shard", "POST", shards, asJSON, shard, 400, capacity, true},
			{"an applied Shard", "PATCH", shards + "/new", apply, shard, 400, capacity, true},
			{"another resource", "POST", configMaps, asJSON, quota, 400, unexpected, true},
			{"another resource in protobuf", "POST", configMaps, asProtobuf, quantityProtobuf(t, text), 400, unexpected, true},
			{"another group", "POST", quotas, asYAML, shard, 400, unexpected, true},
			{"a list", "POST", quotas, asJSON, `{"apiVersion": "v1", "kind": "ResourceQuotaList", "items": [` + quota + `]}`, 400, unexpected, true},
			{"a patched kind", "PATCH", "/api/v1/namespaces/default", merge, quota, 422, unexpected, true},
			{"an applied kind", "PATCH", configMaps + "/new", apply, quota, 400, "invalid object type", true},
			{"delete options", "DELETE", quotas + "/old", asJSON, quota, 400, `no kind "ResourceQuota"`, true},
			{"delete options of a collection", "DELETE", configMaps, asProtobuf, quantityProtobuf(t, text), 400, `no kind "ResourceQuota"`, true},

			{"a webhook's patch", "POST", quotas, asJSON, annotated("webhook"), 400, hard, false},
			{"a policy's patch", "POST", quotas, asJSON, annotated("patch"), 403, hard, false},
			{"a policy's apply", "POST", quotas, asJSON, annotated("apply"), 403, hard, false},
			{"a policy's change of kind", "POST", configMaps, asJSON, annotated("rekind"), 500, unexpected, true},

			{"CEL in a mutation", "POST", quotas, asJSON, annotated("mutation"), 403, quantityLimit, false},
			{"CEL in a validation", "POST", configMaps, asJSON, annotated("parse"), 422, quantityLimit, false},
			{"isQuantity", "POST", configMaps, asJSON, annotated("ask"), 422, "no quantity", false},
			{"CEL in a match condition", "POST", configMaps, asJSON, annotated("condition"), 403, quantityLimit, false},
			{"CEL in a CRD", "POST", "/apis/example.com/v1/disks", asYAML,
				"{apiVersion: example.com/v1, kind: Disk, metadata: {name: new}, size: '" + text + "'}", 422, quantityLimit, false},
			{"CEL on a CRD's default", "POST", "/apis/apiextensions.k8s.io/v1/customresourcedefinitions", asYAML,
				definition("example.org", text), 422, quantityLimit, false},
		}
	}
	send := func(t *testing.T, w way) framework.Response {
		return ws.Do(t, framework.Admin, framework.Request{
			Method: w.method, Path: w.path + "?dryRun=All&fieldManager=test", Body: w.body, Header: http.Header{"Content-Type": {w.contentType}},
		})
	}
	good, tiny, long := ways("54321"), ways("1e-999999999"), ways(strings.Repeat("1", 101))
	for i, w := range good {
		t.Run(w.name, func(t *testing.T) {
			send(t, tiny[i]).WantStatus(t, w.code, w.message)
			send(t, long[i]).WantStatus(t, w.code, w.message)
			if w.never {
				return
			}
			answer := send(t, w)
			if answer.Code >= 300 || !strings.Contains(answer.Body, `"54321"`) {
				t.Fatalf("a good quantity got %d: %s", answer.Code, answer.Body)
			}
			if strings.Contains(w.message, "[cpu]") {
				framework.WantContains(t, answer.Body, `"cpu":"54321"`)
			}
		})
	}
}
