package e2e

func diffQuotaCases() []diffCase {
	q := diffKind{"v1", "ResourceQuota", "resourcequotas", "quota"}
	// Arbor's controller fills in the status.
	spec := func(name, fields string) diffRequest { return q.create(name, `spec: {`+fields+`}`).ignoring("status") }
	return []diffCase{
		{"a namespace", 201, diffNamespaces.create("quota", "")},
		{"counts", 201, spec("counts", `hard: {secrets: 2, count/leases.coordination.k8s.io: 1k}`)},
		{"compute, rounded", 201, spec("compute", `hard: {cpu: "0.0001", limits.memory: 1Gi, hugepages-2Mi: 4Mi, requests.example.com/gpu: 1}`)},
		{"requests above limits", 201, spec("odd", `hard: {requests.cpu: 2, limits.cpu: 1}`)},
		{"scopes", 201, spec("scoped", `hard: {pods: 1}, scopes: [BestEffort], scopeSelector: {matchExpressions: [{scopeName: PriorityClass, operator: In, values: [a]}]}`)},
		{"an unknown name", 422, spec("x", `hard: {leases: 1}`)},
		{"a malformed name", 422, spec("x", `hard: {"count/a b": 1}`)},
		{"a negative bound", 422, spec("x", `hard: {secrets: -1}`)},
		{"half an object", 422, spec("x", `hard: {secrets: "0.5", count/secrets: "0.5"}`)},
		{"no quantity", 400, spec("x", `hard: {secrets: many}`)},
		{"an unknown scope", 422, spec("x", `hard: {pods: 1}, scopes: [Odd]`)},
		{"a scope that does not apply", 422, spec("x", `hard: {secrets: 1}, scopes: [Terminating]`)},
		{"contrary scopes", 422, spec("x", `hard: {pods: 1}, scopes: [Terminating, NotTerminating]`)},
		{"bad selectors", 422, spec("x", `hard: {pods: 1}, scopeSelector: {matchExpressions: [
			{scopeName: BestEffort, operator: In}, {scopeName: PriorityClass, operator: Exists, values: [a]}, {scopeName: Odd, operator: Odd}]}`)},
		{"names that are no quota's", 422, spec("x", `hard: {storage: 1, "a b/c": 1}`)},
		{"part of an extended resource", 201, spec("part", `hard: {requests.example.com/gpu: "0.5"}`)},
		{"compute for best effort", 422, spec("x", `hard: {cpu: 1}, scopes: [BestEffort]`)},
		{"objects by priority", 422, spec("x", `hard: {secrets: 1}, scopes: [PriorityClass]`)},
		{"storage by class", 201, spec("volumes", `hard: {requests.storage: 1}, scopes: [VolumeAttributesClass]`)},
		{"pods by class", 422, spec("x", `hard: {pods: 1}, scopeSelector: {matchExpressions: [{scopeName: VolumeAttributesClass, operator: Exists}]}`)},
		{"selectors that lack something", 422, spec("x", `hard: {pods: 1}, scopeSelector: {matchExpressions: [
			{scopeName: PriorityClass, operator: In}, {scopeName: BestEffort, operator: DoesNotExist}]}`)},
		{"contrary selectors", 422, spec("x", `hard: {pods: 1}, scopeSelector: {matchExpressions: [
			{scopeName: BestEffort, operator: Exists}, {scopeName: NotBestEffort, operator: Exists}]}`)},
		{"raise a bound", 200, q.merge("counts", `spec: {hard: {secrets: 3}}`).ignoring("status")},
		{"change the scopes", 422, q.merge("scoped", `spec: {scopes: [Terminating]}`).ignoring("status")},
		{"a negative use", 422, q.merge("counts/status", `status: {used: {secrets: -1}}`).ignoring("status")},
		{"a label through the status", 200, q.merge("odd/status", `metadata: {labels: {a: b}}`).query("dryRun=All").unread().
			ignoring("status", "metadata.managedFields").but(func(answer *diffAnswer) { diffRemove(answer.Body, "metadata", "labels") })},
		{"an empty one", 201, spec("empty", "")},
		{"table", 200, q.get("empty").table()},
		{"delete", 200, q.delete("counts", "").ignoring("status")},
	}
}
