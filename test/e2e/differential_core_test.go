package e2e

import (
	"strings"

	"k8s.io/apimachinery/pkg/types"
)

var (
	diffNamespaces      = diffKind{"v1", "Namespace", "namespaces", ""}
	diffConfigMaps      = diffKind{"v1", "ConfigMap", "configmaps", diffNamespace}
	diffSecrets         = diffKind{"v1", "Secret", "secrets", diffNamespace}
	diffServiceAccounts = diffKind{"v1", "ServiceAccount", "serviceaccounts", diffNamespace}
	diffLeases          = diffKind{"coordination.k8s.io/v1", "Lease", "leases", diffNamespace}
)

func diffNamespaceCases() []diffCase {
	ns := diffNamespaces
	// Arbor's controller writes these once a namespace is deleted.
	swept := []string{"status.conditions", "spec.finalizers"}
	return []diffCase{
		{"create", 201, ns.create("n1", `metadata: {labels: {table: ns}}`)},
		{"create with a status and a false name label", 201, ns.create("n2", `metadata: {labels: {kubernetes.io/metadata.name: other}}, status: {phase: Terminating}`)},
		{"create with a finalizer", 201, ns.create("held", `spec: {finalizers: [example.com/hold]}`)},
		{"create by apply", 201, ns.apply("n3", "one", `metadata: {labels: {a: b}}`)},
		{"generate a name", 201, ns.create("", `metadata: {generateName: made-}`).ignoring("metadata.name", "metadata.labels")},
		{"a dot in the name", 422, ns.create("a.b", "")},
		{"a long name", 422, ns.create(strings.Repeat("a", 64), "")},
		{"a finalizer without a domain", 422, ns.create("x", `spec: {finalizers: [mine]}`)},
		{"update spec and status", 200, ns.put("n2", `spec: {finalizers: []}, status: {phase: Terminating}`)},
		{"remove the name label", 200, ns.merge("n2", `metadata: {labels: null}`)},
		{"get the status", 200, ns.get("n2/status")},
		{"a condition", 200, ns.merge("n2/status", `status: {conditions: [{type: Mine, status: "True"}]}`)},
		{"spec and labels through the status", 200, ns.merge("n2/status", `metadata: {labels: {a: b}}, spec: {finalizers: []}`)},
		{"apply to the status", 200, ns.apply("n3/status", "two", `status: {conditions: [{type: Mine, status: "True"}]}`)},
		{"a false phase", 422, ns.merge("n2/status", `status: {phase: Terminating}`)},
		{"finalize", 200, ns.put("n2/finalize", `spec: {finalizers: [kubernetes, example.com/a]}`)},
		{"finalize with a bad name", 422, ns.put("n2/finalize", `spec: {finalizers: [mine]}`)},
		{"finalize what is missing", 404, ns.put("missing/finalize", "")},
		{"get finalize", 405, ns.get("n2/finalize")},
		{"select by phase", 200, ns.list("labelSelector=table&fieldSelector=status.phase=Active")},
		{"select by namespace", 400, ns.list("fieldSelector=metadata.namespace=a")},
		{"table", 200, ns.get("n1").table()},
		{"delete all", 405, ns.delete("", "").query("labelSelector=nothing")},
		{"delete default", 403, ns.delete("default", "").unread()},
		{"delete what is missing", 404, ns.delete("missing", "")},
		{"delete with another UID", 409, ns.delete("n1", `preconditions: {uid: other}`)},
		{"delete at an old version", 409, ns.delete("n1", `preconditions: {resourceVersion: "1"}`)},
		{"delete as a dry run", 200, ns.delete("n1", `dryRun: [All]`)},
		{"orphan as a dry run", 200, ns.delete("n1", `dryRun: [All], propagationPolicy: Orphan`)},
		{"delete", 200, ns.delete("held", "").ignoring(swept...)},
		{"delete again", 200, ns.delete("held", "").ignoring(swept...)},
		{"revive", 422, ns.merge("held/status", `status: {phase: Active}`).ignoring(swept...)},
		{"create in it", 403, diffConfigMaps.in("held").create("x", "")},
		{"create in it as a dry run", 403, diffConfigMaps.in("held").create("x", "").query("dryRun=All")},
		{"create in it by update", 403, diffLeases.in("held").put("x", "")},
		{"create in a missing one", 404, diffConfigMaps.in("missing").create("x", "")},
		{"create something invalid in a missing one", 404, diffConfigMaps.in("missing").create("Bad", "")},
		{"release it", 200, ns.put("held/finalize", `spec: {finalizers: []}`).ignoring("status", "metadata.managedFields")},
	}
}

func diffConfigMapCases() []diffCase {
	cm, half := diffConfigMaps, strings.Repeat("a", 512<<10)
	return []diffCase{
		{"text and binary", 201, cm.create("c1", `data: {a.b-c_D: x, empty: ""}, binaryData: {bin: AAE=}`)},
		{"table", 200, cm.get("c1").table()},
		{"bad keys", 422, cm.create("x", `data: {"a b": x, "..": x}, binaryData: {a/b: AA==}`)},
		{"a key in both", 422, cm.create("x", `data: {a: x}, binaryData: {a: AA==}`)},
		{"no base64", 400, cm.create("x", `binaryData: {a: "?"}`)},
		{"as large as can be", 201, cm.create("large", `data: {a: `+half+`, b: `+half+`}`)},
		{"too large", 422, cm.create("x", `data: {a: `+half+`, b: `+half+`}, binaryData: {c: AA==}`)},
		{"freeze", 200, cm.merge("c1", `immutable: true`)},
		{"change what is frozen", 422, cm.merge("c1", `data: {b: x}, binaryData: {bin: AA==}`)},
		{"thaw", 422, cm.merge("c1", `immutable: false`)},
		{"label what is frozen", 200, cm.merge("c1", `metadata: {labels: {a: b}}`)},
		{"delete what is frozen", 200, cm.delete("c1", "")},
	}
}

func diffSecretCases() []diffCase {
	s := diffSecrets
	typed := func(name, secretType, data string) diffRequest {
		return s.create(name, `type: kubernetes.io/`+secretType+`, stringData: {`+data+`}`)
	}
	return []diffCase{
		{"stringData wins", 201, s.create("s1", `data: {a: eA==, b: eA==}, stringData: {b: text, c: text}`)},
		{"update with stringData", 200, s.put("s1", `stringData: {d: text}`)},
		{"merge stringData", 200, s.merge("s1", `stringData: {e: text}`)},
		{"merge stringData strategically", 200, s.patch("s1", types.StrategicMergePatchType, `{stringData: {f: text}}`)},
		{"add stringData", 200, s.patch("s1", types.JSONPatchType, `[{op: add, path: /stringData, value: {g: text}}]`)},
		{"apply stringData", 201, s.apply("s2", "one", `stringData: {a: first, b: first}`)},
		{"apply the same stringData", 200, s.apply("s2", "one", `stringData: {a: first, b: first}`)},
		{"apply other stringData", 200, s.apply("s2", "one", `stringData: {a: second}`)},
		{"apply stringData as another", 409, s.apply("s2", "two", `stringData: {a: third}`)},
		{"apply data over it", 200, s.apply("s2", "one", `data: {a: eA==}`)},
		{"a bad key in stringData", 422, s.create("x", `stringData: {"a b": x}`)},
		{"too large", 422, s.create("x", `stringData: {a: `+strings.Repeat("a", 1<<20+1)+`}`)},
		{"change the type", 422, s.merge("s1", `type: mine`)},
		{"a type of one's own", 201, s.create("mine", `type: mine`)},
		{"update without the type", 422, s.put("mine", "")},
		{"select by type", 200, s.list("fieldSelector=type=mine")},
		{"table", 200, s.get("s1").table()},
		{"freeze", 200, s.merge("s1", `immutable: true`)},
		{"change what is frozen", 422, s.merge("s1", `stringData: {z: x}, immutable: null`)},
		{"a token without an account", 422, typed("x", "service-account-token", "")},
		{"dockercfg", 201, typed("docker", "dockercfg", `.dockercfg: "{}"`)},
		{"dockercfg without its key", 422, typed("x", "dockercfg", "")},
		{"dockercfg that is no JSON", 422, typed("x", "dockercfg", `.dockercfg: x`)},
		{"dockerconfigjson", 201, typed("docker-json", "dockerconfigjson", `.dockerconfigjson: '{"auths":{}}'`)},
		{"dockerconfigjson without its key", 422, typed("x", "dockerconfigjson", "")},
		{"dockerconfigjson that is a list", 422, typed("x", "dockerconfigjson", `.dockerconfigjson: "[]"`)},
		{"basic-auth with an empty password", 201, typed("basic", "basic-auth", `password: ""`)},
		{"basic-auth with nothing", 422, typed("x", "basic-auth", "")},
		{"ssh-auth", 201, typed("ssh", "ssh-auth", `ssh-privatekey: x`)},
		{"ssh-auth with an empty key", 422, typed("x", "ssh-auth", `ssh-privatekey: ""`)},
		{"tls that is no key pair", 201, typed("tls", "tls", `tls.crt: x, tls.key: x`)},
		{"tls without a key", 422, typed("x", "tls", `tls.crt: x`)},
		{"delete", 200, s.delete("s1", "")},
	}
}

func diffServiceAccountCases() []diffCase {
	sa := diffServiceAccounts
	return []diffCase{
		{"create", 201, sa.create("a1", `secrets: [{name: s, namespace: other, kind: Secret}], imagePullSecrets: [{name: p}], automountServiceAccountToken: false`)},
		{"a bad name", 422, sa.create("a:b", "")},
		{"merge by name", 200, sa.patch("a1", types.StrategicMergePatchType, `{secrets: [{name: t, namespace: other}]}`)},
		{"a deprecated annotation", 200, sa.merge("a1", `metadata: {annotations: {kubernetes.io/enforce-mountable-secrets: "true"}}`)},
		{"no second warning", 200, sa.merge("a1", `metadata: {labels: {a: b}}`)},
		{"apply", 201, sa.apply("a2", "one", `secrets: [{name: s}]`)},
		{"apply as another", 200, sa.apply("a2", "two", `secrets: [{name: t}]`)},
		{"table", 200, sa.get("a1").table()},
		{"delete", 200, sa.delete("a1", "")},
	}
}

func diffLeaseCases() []diffCase {
	l := diffLeases
	return []diffCase{
		{"create", 201, l.create("l1", `spec: {holderIdentity: me, leaseDurationSeconds: 15, renewTime: "2020-01-01T00:00:00.000001Z"}`)},
		{"update without a version", 422, l.put("l1", "")},
		{"update", 200, l.put("l1", `metadata: {resourceVersion: $RV}, spec: {holderIdentity: you, leaseTransitions: 1}`)},
		{"create by update", 201, l.put("l2", "")},
		{"numbers out of range", 422, l.create("x", `spec: {leaseDurationSeconds: 0, leaseTransitions: -1}`)},
		{"a finalizer without a domain", 201, l.create("l3", `metadata: {finalizers: [mine]}`)},
		{"coordinated election", 201, l.create("l4", `spec: {strategy: OldestEmulationVersion, preferredHolder: me}`).but(diffWarned)},
		{"table", 200, l.list("").table()},
		{"delete", 200, l.delete("l1", "")},
	}
}
