package e2e

import (
	"strings"

	"k8s.io/apimachinery/pkg/types"
)

var diffCRDs = diffKind{"apiextensions.k8s.io/v1", "CustomResourceDefinition", "customresourcedefinitions", ""}

// diffCRD gives the fields of the CRD of a kind in the group diff.example.com.
func diffCRD(kind, scope, versions string) string {
	return `spec: {group: diff.example.com, scope: ` + scope + `, names: {kind: ` + kind + `, plural: ` + strings.ToLower(kind) + `s}, versions: [` + versions + `]}`
}

func diffVersion(schema string) string {
	return `{name: v1, served: true, storage: true, schema: {openAPIV3Schema: ` + schema + `}}`
}

// diffUnsettled leaves out what kube-apiserver's controllers write to a CRD after the answer.
func diffUnsettled(r diffRequest) diffRequest { return r.ignoring("status", "metadata.managedFields") }

func diffEstablished(name string) diffRequest {
	return diffCRDs.get(name).until("InitialNamesAccepted").ignoring("metadata.managedFields", "status.conditions")
}

func diffCRDCases() []diffCase {
	const name, object = "things.diff.example.com", `{type: object}`
	crds, valid := diffCRDs, diffCRD("Thing", "Namespaced", diffVersion(object))
	withSchema := func(schema string) diffRequest {
		return crds.create(name, diffCRD("Thing", "Namespaced", diffVersion(schema)))
	}
	change := func(fields string) diffRequest { return diffUnsettled(crds.merge(name, fields)) }
	return []diffCase{
		{"nothing", 422, crds.create(name, "")},
		{"a name that is not plural.group", 422, crds.create("other.diff.example.com", valid)},
		{"a group without a dot", 422, crds.create("things.diff", strings.Replace(valid, ".example.com", "", 1))},
		{"an unapproved Kubernetes group", 422, crds.create("things.diff.k8s.io", strings.Replace(valid, "example.com", "k8s.io", 1))},
		{"an unknown scope", 422, crds.create(name, diffCRD("Thing", "Wide", diffVersion(object)))},
		{"a version twice", 422, crds.create(name, diffCRD("Thing", "Cluster", diffVersion(object)+", "+diffVersion(object)))},
		{"no schema", 422, crds.create(name, diffCRD("Thing", "Cluster", `{name: v1, served: true, storage: true}`))},
		{"a schema that is not structural", 422, withSchema(`{type: object, properties: {a: {}}}`)},
		{"a default against its schema", 422, withSchema(`{type: object, properties: {a: {type: integer, default: x}}}`)},
		{"a rule that does not compile", 422, withSchema(`{type: object, x-kubernetes-validations: [{rule: self.missing}]}`)},
		{"a rule that costs too much", 422, withSchema(`{type: object, properties: {a: {type: array, items: {type: string},
			x-kubernetes-validations: [{rule: "self.all(x, self.all(y, x.contains(y)))"}]}}}`)},
		{"a group of Arbor's", 201, crds.create("things.diff.kcp.io", strings.Replace(valid, "example.com", "kcp.io", 1)).
			query("dryRun=All").but(diffRefused("FieldValueInvalid spec.group"))},
		{"conversion behind a Service", 201, crds.create(name, strings.Replace(valid, "spec: {", `spec: {conversion: {strategy: Webhook,
			webhook: {conversionReviewVersions: [v1], clientConfig: {service: {namespace: a, name: b}}}}, `, 1)).
			query("dryRun=All").but(diffRefused("FieldValueForbidden spec.conversion.webhook.clientConfig.service"))},
		{"create as a dry run", 201, diffUnsettled(crds.create(name, valid).query("dryRun=All"))},
		{"create", 201, diffUnsettled(crds.create(name, valid))},
		{"established", 200, diffEstablished(name)},
		{"table", 200, crds.get(name).table().unread()},
		{"update without a version", 422, diffUnsettled(crds.put(name, valid))},
		{"change the scope", 422, change(`spec: {scope: Cluster}`)},
		{"drop the stored version", 422, change(`spec: {versions: [` + strings.Replace(diffVersion(object), "v1", "v2", 1) + `]}`)},
		{"convert by webhook without one", 422, change(`spec: {conversion: {strategy: Webhook}}`)},
		{"add a short name", 200, change(`spec: {names: {shortNames: [th]}}`)},
		{"accept another name", 200, crds.merge(name+"/status", `status: {acceptedNames: {kind: Other}}`).query("dryRun=All").unread().
			ignoring("metadata.managedFields", "status.conditions", "status.acceptedNames.shortNames").but(diffSet("Thing", "status", "acceptedNames", "kind"))},
		{"take its kind", 201, diffUnsettled(crds.create("rivals.diff.example.com", strings.Replace(valid, "things", "rivals", 1)))},
		{"the conflict", 200, crds.get("rivals.diff.example.com").until("NotAccepted").ignoring("metadata.managedFields", "status.conditions")},
		{"the rival is not served", 404, diffKind{"diff.example.com/v1", "Thing", "rivals", diffNamespace}.list("")},
		{"delete", 200, diffUnsettled(crds.delete(name, "")).unread()},
	}
}

const diffWidgetSchema = `selectableFields: [{jsonPath: .spec.colour}], schema: {openAPIV3Schema: {type: object, properties: {
	spec: {type: object, required: [colour],
		x-kubernetes-validations: [{rule: "self.replicas <= 10", fieldPath: .replicas, reason: FieldValueForbidden}],
		properties: {
			colour: {type: string, enum: [red, blue]},
			replicas: {type: integer, minimum: 0, default: 1},
			serial: {type: string, x-kubernetes-validations: [{rule: "self == oldSelf"}]},
			extra: {type: object, x-kubernetes-preserve-unknown-fields: true},
			ports: {type: array, x-kubernetes-list-type: map, x-kubernetes-list-map-keys: [name],
				items: {type: object, required: [name], properties: {name: {type: string}, port: {x-kubernetes-int-or-string: true}}}}}},
	status: {type: object, properties: {replicas: {type: integer}}}}}}`

func diffCustomCases() []diffCase {
	w, gadgets := diffKind{"diff.example.com/v1", "Widget", "widgets", diffNamespace}, diffKind{"diff.example.com/v1", "Gadget", "gadgets", ""}
	beta, scale := w, w
	beta.apiVersion, scale.apiVersion, scale.kind = "diff.example.com/v1beta1", "autoscaling/v1", "Scale"
	return []diffCase{
		{"define widgets", 201, diffUnsettled(diffCRDs.create("widgets.diff.example.com", diffCRD("Widget", "Namespaced", `
			{name: v1, served: true, storage: true, `+diffWidgetSchema+`,
				subresources: {status: {}, scale: {specReplicasPath: .spec.replicas, statusReplicasPath: .status.replicas}},
				additionalPrinterColumns: [{name: Colour, type: string, jsonPath: .spec.colour}]},
			{name: v1beta1, served: true, storage: false, deprecated: true, `+diffWidgetSchema+`},
			{name: v1alpha1, served: false, storage: false, `+diffWidgetSchema+`}`)))},
		{"define gadgets", 201, diffUnsettled(diffCRDs.create("gadgets.diff.example.com", diffCRD("Gadget", "Cluster", diffVersion(`{type: object}`))))},
		{"widgets are served", 200, w.list("").until("WidgetList")},
		{"gadgets are served", 200, gadgets.list("").until("GadgetList")},

		{"create", 201, w.create("w1", `spec: {colour: red, serial: a, extra: {any: [thing]}}, status: {replicas: 5}`)},
		{"prune", 201, w.create("w2", `spec: {colour: blue, unknown: 1}, metadata: {unknown: 1, finalizers: [mine]}`)},
		{"prune strictly", 400, w.create("x", `spec: {colour: blue, unknown: 1}`).query("fieldValidation=Strict")},
		{"a bad name", 422, w.create("Bad", "")},
		{"another kind", 422, w.create("x", `kind: Gadget`)},
		{"no kind", 400, w.create("x", "").body(`{"metadata":{"name":"x"}}`)},
		{"a missing field", 422, w.create("x", `spec: {}`)},
		{"fields against the schema", 422, w.create("x", `spec: {colour: green, replicas: -1, serial: 1}`)},
		{"a key twice", 422, w.create("x", `spec: {colour: red, ports: [{name: a}, {name: a}]}`)},
		{"against a rule", 422, w.create("x", `spec: {colour: red, replicas: 11}`)},
		{"in a missing namespace", 404, w.in("missing").create("x", "")},
		{"as a dry run", 201, w.create("dry", "").query("dryRun=All")},
		{"against a transition rule", 422, w.merge("w1", `spec: {serial: b}`)},
		{"update without a version", 422, w.put("w1", "")},
		{"update", 200, w.put("w1", `metadata: {resourceVersion: $RV}, spec: {colour: blue, serial: a}`)},
		{"update that changes nothing", 200, w.put("w1", `metadata: {resourceVersion: $RV}, spec: {colour: blue, serial: a}`)},
		{"label", 200, w.merge("w1", `metadata: {labels: {a: b}}`)},
		{"strategic patch", 415, w.patch("w1", types.StrategicMergePatchType, `{}`)},
		{"status", 200, w.merge("w1/status", `spec: {colour: red}, status: {replicas: 2}`)},
		{"status against the schema", 422, w.merge("w1/status", `status: {replicas: many}`)},
		{"get the scale", 200, w.get("w1/scale")},
		{"scale", 200, w.put("w1/scale", "").body(scale.manifest("w1", `spec: {replicas: 3}`))},
		{"scale against a rule", 422, w.merge("w1/scale", `spec: {replicas: 11}`)},
		{"apply", 201, w.apply("w3", "one", `spec: {colour: red, ports: [{name: a, port: 1}]}`)},
		{"apply another item", 200, w.apply("w3", "two", `spec: {ports: [{name: b, port: http}]}`)},
		{"apply in conflict, in another version", 409, beta.apply("w3", "two", `spec: {colour: blue}`)},
		{"get a deprecated version", 200, beta.get("w1")},
		{"status of a version without one", 404, beta.get("w1/status")},
		{"a version that is not served", 404, diffKind{"diff.example.com/v1alpha1", "Widget", "widgets", diffNamespace}.get("w1")},
		{"select by a field", 200, w.list("fieldSelector=spec.colour=red")},
		{"select by another", 400, w.list("fieldSelector=spec.serial=a")},
		{"a page", 200, w.in("").list("limit=1")},
		{"table", 200, w.get("w1").table()},
		{"protobuf", 406, w.get("w1").header("Accept", "application/vnd.kubernetes.protobuf")},
		{"delete", 200, w.delete("w1", "")},
		{"delete what is held", 200, w.delete("w2", "")},
		{"release it", 200, w.merge("w2", `metadata: {finalizers: null}`)},
		{"delete a collection", 200, w.delete("", "")},

		{"cluster-scoped", 201, gadgets.create("g1", `metadata: {namespace: diff}`)},
		{"cluster-scoped, in a namespace", 404, gadgets.in(diffNamespace).get("g1")},
		{"cluster-scoped, as a table", 200, gadgets.list("").table()},
	}
}
