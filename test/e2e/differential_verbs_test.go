package e2e

import (
	"net/http"
	"strings"

	"k8s.io/apimachinery/pkg/types"
)

// The tables in this file are about what all kinds share. ConfigMaps stand for them.

func diffVerbCases() []diffCase {
	cm := diffConfigMaps
	return []diffCase{
		{"create", 201, cm.create("v1", `metadata: {labels: {verbs: one}}, data: {a: "1"}`)},
		{"create another", 201, cm.create("v2", `metadata: {labels: {verbs: two}}`)},
		{"create a third", 201, cm.create("v3", `metadata: {labels: {verbs: three}}`)},
		{"create twice", 409, cm.create("v1", "")},
		{"create as a dry run", 201, cm.create("dry", "").query("dryRun=All")},
		{"create twice as a dry run", 409, cm.create("v1", "").query("dryRun=All")},
		{"unknown kind of dry run", 422, cm.create("dry", "").query("dryRun=Some")},
		{"generate a name", 201, cm.create("", `metadata: {generateName: made-}`).ignoring("metadata.name")},
		{"another kind in the body", 400, cm.create("x", `kind: Secret`)},
		{"another version in the body", 400, cm.create("x", `apiVersion: v2`)},
		{"no kind in the body", 201, cm.create("bare", "").body(`{"metadata":{"name":"bare"}}`)},
		{"malformed JSON", 400, cm.create("x", "").body(`{"metadata":`)},
		{"a field of the wrong type", 400, cm.create("x", `data: {a: 1}`)},
		{"YAML", 201, cm.create("yaml", "").body("metadata:\n  name: yaml\n").header("Content-Type", "application/yaml")},
		{"unknown media type", 415, cm.create("x", "").header("Content-Type", "text/plain")},
		{"unknown field", 201, cm.create("unknown", `colour: red`)},
		{"unknown field, ignored", 201, cm.create("ignored", `colour: red`).query("fieldValidation=Ignore")},
		{"unknown field, strictly", 400, cm.create("x", `colour: red`).query("fieldValidation=Strict")},
		{"create without a namespace", 405, cm.in("").create("x", "").unread()},

		{"get", 200, cm.get("v1")},
		{"get what is missing", 404, cm.get("missing")},
		{"get an unknown subresource", 404, cm.get("v1/status")},
		{"get metadata only", 200, cm.get("v1").header("Accept", "application/json;as=PartialObjectMetadata;v=v1;g=meta.k8s.io")},
		{"get as an unknown media type", 406, cm.get("v1").header("Accept", "text/html")},
		{"list by label", 200, cm.list("labelSelector=verbs")},
		{"list by a set of labels", 200, cm.list("labelSelector=verbs+in+(one,three)")},
		{"list by name", 200, cm.list("fieldSelector=metadata.name=v2")},
		{"list in all namespaces", 200, cm.in("").list("labelSelector=verbs&fieldSelector=metadata.name!=v2")},
		{"list nothing", 200, cm.list("labelSelector=nothing")},
		{"list a missing namespace", 200, cm.in("missing").list("")},
		{"list a page", 200, cm.list("labelSelector=verbs&limit=2")},
		{"list metadata only", 200, cm.list("labelSelector=verbs").header("Accept", "application/json;as=PartialObjectMetadataList;v=v1;g=meta.k8s.io")},
		{"list by a malformed label", 400, cm.list("labelSelector=a+b")},
		{"list by an unknown field", 400, cm.list("fieldSelector=data.a=1")},
		{"list from a malformed token", 400, cm.list("limit=1&continue=nonsense")},
		{"list with a match but no version", 422, cm.list("resourceVersionMatch=Exact")},
		{"list with initial events", 422, cm.list("sendInitialEvents=true")},

		{"update without a version", 200, cm.put("v1", `metadata: {labels: {verbs: one}}, data: {a: "2"}`)},
		{"update at the present version", 200, cm.put("v1", `metadata: {resourceVersion: $RV, labels: {verbs: one}}, data: {a: "3"}`)},
		{"update that changes nothing", 200, cm.put("v1", `metadata: {labels: {verbs: one}}, data: {a: "3"}`)},
		{"update at an old version", 409, cm.put("v1", `metadata: {resourceVersion: "1"}`)},
		{"update with another UID", 409, cm.put("v1", `metadata: {uid: other}`)},
		{"update under another name", 400, cm.put("v1", `metadata: {name: v2}`)},
		{"update what is missing", 404, cm.put("missing", "")},
		{"update as a dry run", 200, cm.put("v1", `data: {dry: run}`).query("dryRun=All")},
		{"merge patch", 200, cm.merge("v1", `data: {a: null, b: "1"}`)},
		{"strategic patch", 200, cm.patch("v1", types.StrategicMergePatchType, `{data: {$patch: replace, c: "1"}}`)},
		{"JSON patch", 200, cm.patch("v1", types.JSONPatchType, `[{op: add, path: /data/d, value: "1"}]`)},
		{"JSON patch whose test fails", 422, cm.patch("v1", types.JSONPatchType, `[{op: test, path: /data/d, value: "2"}]`)},
		{"JSON patch that is no list", 400, cm.patch("v1", types.JSONPatchType, `{}`)},
		{"patch of an unknown type", 415, cm.patch("v1", "application/json", `{}`)},
		{"patch at an old version", 409, cm.merge("v1", `metadata: {resourceVersion: "1"}`)},
		{"patch the name", 400, cm.merge("v1", `metadata: {name: other}`)},
		{"patch what is missing", 404, cm.merge("missing", "")},
		{"post to an object", 405, cm.request(http.MethodPost, "v1", "{}")},

		{"delete with another UID", 409, cm.delete("v1", `preconditions: {uid: other}`)},
		{"delete at an old version", 409, cm.delete("v1", `preconditions: {resourceVersion: "1"}`)},
		{"delete by an unknown policy", 422, cm.delete("v1", `propagationPolicy: Sideways`)},
		{"delete as a dry run", 200, cm.delete("v1", `dryRun: [All]`)},
		{"delete in the foreground as a dry run", 200, cm.delete("v1", `dryRun: [All], propagationPolicy: Foreground`)},
		{"delete with its UID", 200, cm.delete("v1", `preconditions: {uid: $UID}`)},
		{"delete what is missing", 404, cm.delete("v1", "")},
		{"delete a collection", 200, cm.delete("", "").query("labelSelector=verbs=two")},
		{"what that left", 200, cm.list("labelSelector=verbs")},
	}
}

func diffMetadataCases() []diffCase {
	cm := diffConfigMaps
	return []diffCase{
		{"no name", 422, cm.create("", "")},
		{"capitals in the name", 422, cm.create("Bad", "")},
		{"a long name", 422, cm.create(strings.Repeat("a", 254), "")},
		{"the longest name", 201, cm.create(strings.Repeat("a", 253), "")},
		{"a bad prefix", 422, cm.create("", `metadata: {generateName: Bad_}`)},
		{"another namespace in the body", 400, cm.create("x", `metadata: {namespace: default}`)},
		{"a bad label key", 422, cm.create("x", `metadata: {labels: {"a b": c}}`)},
		{"a bad label value", 422, cm.create("x", `metadata: {labels: {a: "b c"}}`)},
		{"a bad annotation key", 422, cm.create("x", `metadata: {annotations: {"a b": c}}`)},
		{"too much annotation", 422, cm.create("x", `metadata: {annotations: {a: `+strings.Repeat("a", 256<<10)+`}}`)},
		{"an incomplete owner", 422, cm.create("x", `metadata: {ownerReferences: [{name: a}]}`)},
		{"a finalizer without a domain", 422, cm.create("x", `metadata: {finalizers: [mine]}`)},
		{"contrary finalizers", 422, cm.create("x", `metadata: {finalizers: [orphan, foregroundDeletion]}`)},
		{"what the server owns", 201, cm.create("owned", `metadata: {uid: mine, generation: 7, deletionTimestamp: "2020-01-01T00:00:00Z"}`)},
		{"mark as deleted by hand", 422, cm.merge("owned", `metadata: {deletionTimestamp: "2020-01-01T00:00:00Z"}`)},
		{"add a finalizer without a domain", 422, cm.merge("owned", `metadata: {finalizers: [mine]}`)},
		{"add a finalizer", 200, cm.merge("owned", `metadata: {finalizers: [example.com/a]}`)},
		{"delete what is held", 200, cm.delete("owned", "")},
		{"delete it again", 200, cm.delete("owned", "")},
		{"add a finalizer too late", 422, cm.merge("owned", `metadata: {finalizers: [example.com/a, example.com/b]}`)},
		{"create it anew too early", 409, cm.create("owned", "")},
		{"remove the last finalizer", 200, cm.merge("owned", `metadata: {finalizers: null}`)},
	}
}

func diffApplyCases() []diffCase {
	cm := diffConfigMaps
	return []diffCase{
		{"create", 201, cm.apply("applied", "one", `metadata: {annotations: {note: a}}, data: {a: "1", b: "1"}`)},
		{"again", 200, cm.apply("applied", "one", `metadata: {annotations: {note: a}}, data: {a: "1", b: "1"}`)},
		{"share a field", 200, cm.apply("applied", "two", `data: {a: "1", c: "1"}`)},
		{"conflict", 409, cm.apply("applied", "two", `data: {b: "2"}`)},
		{"force", 200, cm.apply("applied", "two", `data: {b: "2"}`).query("force=true")},
		{"give fields up", 200, cm.apply("applied", "one", "")},
		{"update beside managers", 200, cm.merge("applied", `data: {b: "3"}`).query("fieldManager=three")},
		{"conflict with an update", 409, cm.apply("applied", "two", `data: {b: "2"}`)},
		{"annotate by update", 200, cm.merge("applied", `metadata: {annotations: {by: hand}}`)},
		{"replace without annotations", 200, cm.put("applied", `data: {b: "3"}`)},
		{"no manager", 422, cm.apply("applied", "", "")},
		{"an unknown field", 500, cm.apply("applied", "one", `colour: red`)},
		{"force without apply", 422, cm.merge("applied", "").query("force=true")},
		{"create as a dry run", 201, cm.apply("dry", "one", "").query("dryRun=All")},
		{"create in a missing namespace", 404, cm.in("missing").apply("x", "one", "")},
		{"create in a missing namespace as a dry run", 404, cm.in("missing").apply("x", "one", "").query("dryRun=All")},
		{"forget the managers", 200, cm.merge("applied", `metadata: {managedFields: [{}]}`)},
		{"apply to what has no managers", 200, cm.apply("applied", "one", `data: {e: "1"}`)},
	}
}
