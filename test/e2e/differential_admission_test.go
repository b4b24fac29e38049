package e2e

import "strings"

const (
	diffAdmissionVersion = "admissionregistration.k8s.io/v1"
	// diffNoResource matches no request, so no webhook in these tables is ever called.
	diffNoResource = `{operations: [CREATE], apiGroups: [none.example.com], apiVersions: [v1], resources: [nothings]}`
	diffBadRules   = `{}, {operations: ["*", CREATE, GET], apiGroups: ["*", a], apiVersions: ["*", ""], resources: ["*/*", a, ""], scope: Wide}`
)

func diffWebhookCases() (cases []diffCase) {
	const (
		client = `clientConfig: {url: "https://webhook.invalid/check"}`
		basics = `name: a.example.com, sideEffects: None, admissionReviewVersions: [v1], `
		valid  = basics + client
	)
	for _, kind := range []string{"ValidatingWebhookConfiguration", "MutatingWebhookConfiguration"} {
		k := diffKind{diffAdmissionVersion, kind, strings.ToLower(kind) + "s", ""}
		hook := func(name, fields string) diffRequest { return k.create(name, `webhooks: [{`+fields+`}]`) }
		cases = append(cases, []diffCase{
			{kind + " with defaults", 201, hook("hook", valid+`, rules: [`+diffNoResource+`], matchConditions: [{name: a, expression: "true"}]`)},
			{kind + " as a table", 200, k.get("hook").table()},
			{kind + " without webhooks", 201, k.create("empty", "")},
			{kind + " with an empty webhook", 422, hook("x", "")},
			{kind + " with a name twice", 422, hook("x", valid+`}, {`+valid)},
			{kind + " with bad choices", 422, hook("x", client+`, name: short, sideEffects: Some, admissionReviewVersions: [v9, v9],
				failurePolicy: Odd, matchPolicy: Odd, timeoutSeconds: 31`)},
			{kind + " with bad rules", 422, hook("x", valid+`, rules: [`+diffBadRules+`]`)},
			{kind + " with bad selectors", 422, hook("x", valid+`, namespaceSelector: {matchLabels: {a: "b c"}}, objectSelector: {matchExpressions: [{key: a, operator: Odd}]}`)},
			{kind + " with bad conditions", 422, hook("x", valid+`, matchConditions: [{}, {name: a, expression: "1"}, {name: a, expression: "("}]`)},
			{kind + " with a bad URL", 422, hook("x", basics+`clientConfig: {url: "http://user@webhook.invalid/?a#b"}`)},
			{kind + " with a URL and a service", 422, hook("x", basics+`clientConfig: {url: "https://webhook.invalid", service: {namespace: a, name: b}}`)},
			{kind + " with a bad service", 422, hook("x", basics+`clientConfig: {service: {port: 0, path: a}}`)},
			{kind + " behind a Service", 201, hook("x", basics+`clientConfig: {service: {namespace: a, name: b}}`).query("dryRun=All").but(diffWarned)},
			{kind + " labelled", 200, k.merge("hook", `metadata: {labels: {a: b}}`)},
			{kind + " changed", 200, k.merge("hook", `webhooks: [{`+valid+`, timeoutSeconds: 1}]`)},
			{kind + " updated without a version", 422, k.put("hook", "")},
			{kind + " created by update", 404, k.put("missing", "")},
			{kind + " deleted", 200, k.delete("hook", "")},
		}...)
	}
	return cases
}

func diffPolicyCases() []diffCase {
	kind := func(kind, resource string) diffKind { return diffKind{diffAdmissionVersion, kind, resource, ""} }
	validating, mutating := kind("ValidatingAdmissionPolicy", "validatingadmissionpolicies"), kind("MutatingAdmissionPolicy", "mutatingadmissionpolicies")
	validatingBindings := kind("ValidatingAdmissionPolicyBinding", "validatingadmissionpolicybindings")
	mutatingBindings := kind("MutatingAdmissionPolicyBinding", "mutatingadmissionpolicybindings")
	spec := func(k diffKind, name, fields string) diffRequest {
		return k.create(name, `spec: {`+fields+`}`).ignoring("status")
	}
	const (
		match = `matchConstraints: {resourceRules: [{operations: [CREATE], apiGroups: [""], apiVersions: [v1], resources: [configmaps]}],
			objectSelector: {matchExpressions: [{key: policed, operator: Exists}]}}, `
		check  = `validations: [{expression: "object.metadata.labels.policed != 'refuse'", reason: Forbidden}]`
		mutate = `reinvocationPolicy: Never, mutations: [{patchType: ApplyConfiguration, applyConfiguration: {expression: "Object{data: {'added': 'yes'}}"}}]`
	)
	policed := func(label string) diffRequest {
		return diffConfigMaps.create("policed", `metadata: {labels: {policed: `+label+`}}`).query("dryRun=All")
	}
	return []diffCase{
		{"a validating policy", 201, spec(validating, "check", match+check)},
		{"as a table", 200, validating.get("check").table().ignoring("status")},
		{"an empty one", 422, spec(validating, "x", "")},
		{"with bad rules", 422, spec(validating, "x", check+`, matchConstraints: {matchPolicy: Odd, resourceRules: [`+diffBadRules+`]}`)},
		{"with bad validations", 422, spec(validating, "x", match+`validations: [{}, {expression: "1"}, {expression: "("},
			{expression: "true", reason: Odd, message: "a\nb", messageExpression: "1"}, {expression: "params.a"}]`)},
		{"with bad variables", 422, spec(validating, "x", match+check+`, variables: [{}, {name: "a b", expression: "variables.later"}]`)},
		{"with bad annotations", 422, spec(validating, "x", match+`auditAnnotations: [{}, {key: a, valueExpression: "1"}, {key: a, valueExpression: "'a'"}]`)},
		{"with a bad failure policy and parameter", 422, spec(validating, "x", match+check+`, failurePolicy: Odd, paramKind: {apiVersion: a/b/c}`)},
		{"its binding", 201, spec(validatingBindings, "check", `policyName: check, validationActions: [Deny], matchResources: {}`)},
		{"the binding as a table", 200, validatingBindings.get("check").table().ignoring("status")},
		{"an empty binding", 422, spec(validatingBindings, "x", "")},
		{"a binding that denies and warns", 422, spec(validatingBindings, "x", `policyName: a, validationActions: [Deny, Warn, Warn, Odd]`)},
		{"a binding with a bad parameter", 422, spec(validatingBindings, "x", `policyName: a, validationActions: [Deny], paramRef: {name: a, selector: {}}`)},
		{"it refuses", 403, policed("refuse").until("Failure")},
		{"it admits", 201, policed("admit")},

		{"a mutating policy", 201, spec(mutating, "add", match+mutate)},
		{"the mutating policy as a table", 200, mutating.get("add").table().ignoring("status")},
		{"an empty mutating one", 422, spec(mutating, "x", "")},
		{"with bad mutations", 422, spec(mutating, "x", match+`reinvocationPolicy: Odd, mutations: [{}, {patchType: Odd}, {patchType: JSONPatch},
			{patchType: JSONPatch, jsonPatch: {expression: "1"}, applyConfiguration: {expression: "Object{}"}}]`)},
		{"on deletion", 422, spec(mutating, "x", strings.Replace(match, "CREATE", "DELETE", 1)+mutate)},
		{"its mutating binding", 201, spec(mutatingBindings, "add", `policyName: add`)},
		{"the mutating binding as a table", 200, mutatingBindings.get("add").table().ignoring("status")},
		{"an empty mutating binding", 422, spec(mutatingBindings, "x", "")},
		{"it mutates", 201, policed("admit").until("added")},

		{"change a policy", 200, validating.merge("check", `spec: {failurePolicy: Ignore}`).ignoring("status")},
		{"delete a binding", 200, validatingBindings.delete("check", "")},
		{"delete a policy", 200, mutating.delete("add", "")},
	}
}
