package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/client-go/dynamic"
	"sigs.k8s.io/yaml"

	"arbor.dev/arbor/test/framework"
)

// policyCases are manifests, and whether each is valid.
func policyCases() map[string]bool {
	cases := map[string]bool{}
	add := func(kind, template string, valid, invalid []string) {
		for i, fields := range slices.Concat(valid, invalid) {
			cases[policyObject(kind, "sample", strings.Replace(template, "$", fields, 1))] = i < len(valid)
		}
	}
	rule := func(operations, groups, versions, resources string) string {
		return fmt.Sprintf("{operations: %s, apiGroups: %s, apiVersions: %s, resources: %s}", operations, groups, versions, resources)
	}
	resources := func(list string) string { return rule("[CREATE]", "['']", "[v1]", list) }
	goodRules := []string{policyConfigMaps, policyEverything, resources("['*', a/b]"), resources("[a, '*']"), resources("[a/b, a/*]")}
	badRules := []string{
		"{}", rule("['*', CREATE, GET]", "['*', a]", "['*', '']", "['']"), strings.Replace(policyConfigMaps, "{", "{scope: Nowhere, ", 1),
		resources("['*', a]"), resources("['*/*', a]"), resources("[a/*, '*/b', a/b]"),
	}
	const conditions = `matchConditions: [{name: a, expression: "1"}, {name: a, expression: " "}, {expression: "params.x"}, {name: "-", expression: "variables.v"}]`
	const selectors = `namespaceSelector: {matchLabels: {"a b": c}}, objectSelector: {matchExpressions: [{key: a, operator: In}]}`
	const constraints = "matchConstraints: {resourceRules: [" + policyConfigMaps + "]}, "

	for _, sort := range []string{"Validating", "Mutating"} {
		const base, url = "name: a.example.com, sideEffects: None, admissionReviewVersions: [v1], ", "clientConfig: {url: 'https://hook.example'}, "
		kind := sort + "WebhookConfiguration"
		add(kind, "webhooks: [{"+base+url+"rules: [$]}]", goodRules, badRules)
		add(kind, "webhooks: [{"+base+url+"$}]",
			[]string{"timeoutSeconds: 30, failurePolicy: Ignore, matchPolicy: Exact", `matchConditions: [{name: a/b, expression: "request.dryRun"}]`},
			[]string{"timeoutSeconds: 0", "timeoutSeconds: 31, failurePolicy: Never, matchPolicy: ''", conditions, selectors})
		add(kind, "webhooks: [{"+base+"clientConfig: {$}}]", []string{"service: {namespace: a, name: b, path: /c}"},
			[]string{"", "url: 'http://u@hook.example?a#b'", "url: 'https://hook.example', service: {}", "service: {port: 0, path: c}"})
		add(kind, "webhooks: [$]", []string{""}, []string{
			"{}", "{" + base + url + "}, {" + base + url + "}", "{" + url + "name: short, sideEffects: Some, admissionReviewVersions: [v2, v2, '3']}",
		})

		body, actions := `validations: [{expression: "true"}]`, "validationActions: [Deny], "
		if sort == "Mutating" {
			body, actions = "reinvocationPolicy: Never, "+policySetting("a", "'b'"), ""
		}
		kind = sort + "AdmissionPolicy"
		add(kind, "spec: {"+body+", matchConstraints: {resourceRules: [$]}}", goodRules, append(badRules[:len(badRules):len(badRules)], ""))
		add(kind, "spec: {"+body+", "+constraints+"$}",
			[]string{`paramKind: {apiVersion: v1, kind: Secret}, variables: [{name: a, expression: params}, {name: b, expression: variables.a}]`},
			[]string{
				"failurePolicy: Never", conditions, "paramKind: {}", "paramKind: {apiVersion: a/b/c, kind: a.b}", "paramKind: {apiVersion: A/1, kind: B}",
				`variables: [{name: a, expression: variables.b}, {name: b, expression: params}, {name: in, expression: "1"}, {name: 1a, expression: ""}, {name: "", expression: "1"}]`,
				`variables: [{name: v, expression: "true"}], matchConditions: [{name: a, expression: variables.v}]`,
			})
		add(kind, "spec: {$}", nil, []string{""})

		kind += "Binding"
		add(kind, "spec: {"+actions+"$}",
			[]string{
				"policyName: a, paramRef: {selector: {}, parameterNotFoundAction: Allow}",
				"policyName: a, matchResources: {excludeResourceRules: [" + policyConfigMaps + "]}",
			},
			[]string{
				"", "policyName: A, paramRef: {}", "policyName: a, paramRef: {name: a/b, selector: {}, parameterNotFoundAction: Maybe}",
				"policyName: a, matchResources: {matchPolicy: Near, " + selectors + ", resourceRules: [{resourceNames: [a, a, ..]}]}",
			})
		cases[policyObject(kind, "a.static.k8s.io", "spec: {"+actions+"policyName: a}")] = false
	}

	add("MutatingWebhookConfiguration", "webhooks: [{$}]", nil, []string{"reinvocationPolicy: Always"})
	add("ValidatingAdmissionPolicyBinding", "spec: {policyName: a, validationActions: [$]}", []string{"Warn, Audit"}, []string{"", "Deny, Warn", "Audit, Audit, Shout"})
	add("ValidatingAdmissionPolicy", "spec: {"+constraints+"$}", []string{`auditAnnotations: [{key: a, valueExpression: "null"}]`}, []string{
		`validations: [{expression: "1"}, {expression: "a ="}, {expression: ""}, {expression: "params.a"}]`,
		`validations: [{expression: "true", message: "a\nb", messageExpression: " ", reason: Gone}, {expression: "true", message: " ", messageExpression: "authorizer.path('/').check('get').reason()"}]`,
		`auditAnnotations: [{key: a, valueExpression: "1"}, {key: a, valueExpression: ""}, {key: "a b", valueExpression: "'` + strings.Repeat("a", 5120) + `'"}]`,
	})
	add("MutatingAdmissionPolicy", "spec: {"+constraints+"reinvocationPolicy: IfNeeded, mutations: [$]}",
		[]string{`{patchType: JSONPatch, jsonPatch: {expression: "[JSONPatch{op: 'remove', path: jsonpatch.escapeKey('a')}]"}}`},
		[]string{
			"", "{}, {patchType: Merge}", "{patchType: JSONPatch, applyConfiguration: {}}, {patchType: ApplyConfiguration, jsonPatch: {}}",
			`{patchType: JSONPatch, jsonPatch: {expression: "1"}}, {patchType: ApplyConfiguration, applyConfiguration: {expression: ""}}`,
		})
	add("MutatingAdmissionPolicyBinding", "spec: {policyName: a, matchResources: {resourceRules: [$]}}", nil, []string{rule("[DELETE]", "['']", "[v1]", "[a]")})
	return cases
}

// policyOutcome is the object as it would be stored, or the code and the fields of the refusal.
func policyOutcome(t *testing.T, client dynamic.Interface, manifest string) (outcome string, valid bool) {
	t.Helper()
	obj, err := policySend(t, client, manifest, "All")
	if refusal := (*apierrors.StatusError)(nil); errors.As(err, &refusal) && refusal.ErrStatus.Details != nil {
		lines := []string{fmt.Sprint(refusal.ErrStatus.Code)}
		for _, cause := range refusal.ErrStatus.Details.Causes {
			lines = append(lines, cause.Field+" "+string(cause.Type))
		}
		slices.Sort(lines)
		return strings.Join(slices.Compact(lines), "\n"), false
	}
	framework.NoError(t, err, "send %s", manifest)
	obj.Object["metadata"] = obj.GetGeneration()
	text, err := yaml.Marshal(obj.Object)
	framework.NoError(t, err, "encode the answer")
	return string(text), true
}

func TestPolicyAndWebhookKindsAreValidatedAsInKubernetes(t *testing.T) {
	t.Parallel()
	arbor := framework.NewWorkspace(t).Dynamic(framework.Admin)
	kubernetes := dynamic.NewForConfigOrDie(framework.StartKubeAPIServer(t).Config(framework.Admin))
	for manifest, meantValid := range policyCases() {
		want, valid := policyOutcome(t, kubernetes, manifest)
		if valid != meantValid {
			t.Errorf("the case is meant to be valid: %t\n%.1000s\n%s", meantValid, manifest, want)
		}
		if got, _ := policyOutcome(t, arbor, manifest); got != want {
			t.Errorf("%.1000s\nArbor:\n%s\nKubernetes:\n%s", manifest, got, want)
		}
	}
}

func TestPolicyPastTheLimitsIsRefused(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	policy := func(name string, checks int, expression string) string {
		return policyValidating(name, policyConfigMaps, "validations: ["+strings.Repeat(`{expression: "`+expression+`"}, `, checks)+"]", "")[0]
	}
	longest := "true" + strings.Repeat(" ", 8<<10-4)
	for _, manifest := range []string{policy("many", 513, "true"), policy("long", 9, longest)} {
		_, err := policySend(t, ws.Dynamic(framework.Admin), manifest)
		framework.WantStatus(t, err, http.StatusUnprocessableEntity, "the limits are 512 and 65536")
	}
	_, err := policySend(t, ws.Dynamic(framework.Admin), policy("long", 1, longest+" "))
	framework.WantStatus(t, err, http.StatusUnprocessableEntity, "spec.validations[0].expression", "8192")
	policyCreate(t, ws, policy("many", 512, "true"), policy("long", 8, longest))

	var variables string
	for i := range 40 {
		variables += fmt.Sprintf(`{name: v%d, expression: "1"}, `, i)
	}
	policyCreate(t, ws, policyValidating("costly", policyConfigMaps, "variables: ["+variables+"], validations: ["+strings.Repeat(`{expression: "true"}, `, 40)+"]", "")...)
	policyWantTypeWarnings(t, ws, "costly", 1, "spec", "too large to be type-checked")
}

func TestPolicyAndWebhookTables(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	const kind, ref = "paramKind: {apiVersion: v1, kind: Secret}, ", "paramRef: {name: key, parameterNotFoundAction: Allow}"
	policyCreate(t, ws, policyValidating("check", policyConfigMaps, kind+`validations: [{expression: "true"}]`, ref)...)
	policyCreate(t, ws, policyMutating("change", policyConfigMaps, policySetting("a", "'b'"), "")...)
	policyCreate(t, ws, webhookConfiguration("Mutating", "call", "", "clientConfig: {url: 'https://hook.example'}"))
	framework.WantContains(t, strings.Join(strings.Fields(ws.Kubectl(t, framework.Admin).Run("get", "api-extensions")), " "),
		"VALIDATIONS PARAMKIND AGE", "/check 1 v1/Secret", "POLICYNAME PARAMREF AGE", "/check check */key",
		"MUTATIONS PARAMKIND AGE", "/change 1 <unset>", "/change change <unset>", "WEBHOOKS AGE", "/call 1")
}
