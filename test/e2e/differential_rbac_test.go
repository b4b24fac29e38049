package e2e

import "arbor.dev/arbor/test/framework"

var (
	diffRoles               = diffKind{"rbac.authorization.k8s.io/v1", "Role", "roles", diffNamespace}
	diffRoleBindings        = diffKind{"rbac.authorization.k8s.io/v1", "RoleBinding", "rolebindings", diffNamespace}
	diffClusterRoles        = diffKind{"rbac.authorization.k8s.io/v1", "ClusterRole", "clusterroles", ""}
	diffClusterRoleBindings = diffKind{"rbac.authorization.k8s.io/v1", "ClusterRoleBinding", "clusterrolebindings", ""}
)

const (
	diffReadSecrets = `{apiGroups: [""], resources: [secrets], verbs: [get]}`
	diffReadLeases  = `{apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get]}`
)

func diffRoleCases() (cases []diffCase) {
	for _, k := range []diffKind{diffRoles, diffClusterRoles} {
		cases = append(cases, []diffCase{
			{k.kind + " with any name", 201, k.create("my:Role_1", `rules: [`+diffReadSecrets+`]`)},
			{k.kind + " without rules, by update", 201, k.put("empty", "")},
			{k.kind + " named with a percent sign", 422, k.create("a%b", "").unread()},
			{k.kind + " with a finalizer without a domain", 422, k.create("x", `metadata: {finalizers: [mine]}`)},
			{k.kind + " with an empty rule", 422, k.create("x", `rules: [`+diffReadSecrets+`, {}]`)},
			{k.kind + " with a mixed rule", 422, k.create("x", `rules: [{verbs: [get], nonResourceURLs: [/a], resourceNames: [a]}]`)},
			{k.kind + " updated to an empty rule", 422, k.merge("empty", `rules: [{}]`)},
			{k.kind + " applied", 201, k.apply("applied", "one", `rules: [`+diffReadSecrets+`]`)},
			{k.kind + " applied by another", 409, k.apply("applied", "two", `rules: [`+diffReadLeases+`]`)},
			{k.kind + " as a table", 200, k.get("empty").table()},
			{k.kind + " deleted", 200, k.delete("empty", "")},
		}...)
	}
	return append(cases, []diffCase{
		{"a URL in a Role", 422, diffRoles.create("x", `rules: [{verbs: [get], nonResourceURLs: [/a]}]`)},
		{"a URL in a ClusterRole", 201, diffClusterRoles.create("url", `rules: [{verbs: [get], nonResourceURLs: [/a]}]`)},
		{"aggregation", 201, diffClusterRoles.create("sum", `aggregationRule: {clusterRoleSelectors: [{matchLabels: {nothing: here}}]}`)},
		{"aggregation without selectors", 422, diffClusterRoles.create("x", `aggregationRule: {}`)},
		{"aggregation by a bad selector", 422, diffClusterRoles.create("x",
			`aggregationRule: {clusterRoleSelectors: [{matchLabels: {a: "b c"}}, {matchExpressions: [{key: a, operator: In}]}]}`)},
	}...)
}

func diffBindingCases() (cases []diffCase) {
	const role = `roleRef: {kind: ClusterRole, name: missing}`
	for _, k := range []diffKind{diffRoleBindings, diffClusterRoleBindings} {
		cases = append(cases, []diffCase{
			{k.kind + " with defaults", 201, k.create("my:Binding", role+
				`, subjects: [{kind: User, name: u}, {kind: User, name: v}, {kind: Group, name: g}, {kind: ServiceAccount, namespace: a, name: s}]`)},
			{k.kind + " as a table", 200, k.get("my:Binding").table()},
			{k.kind + " without subjects, by update", 201, k.put("empty", role)},
			{k.kind + " applied", 201, k.apply("applied", "one", role+`, subjects: [{kind: User, name: u}]`)},
			{k.kind + " applied again", 200, k.apply("applied", "one", role+`, subjects: [{kind: User, name: v}]`)},
			{k.kind + " without a role", 422, k.create("x", "")},
			{k.kind + " with a bad role", 422, k.create("x", `roleRef: {apiGroup: other, kind: Other, name: a/b}`)},
			{k.kind + " with bad subjects", 422, k.create("x", role+`, subjects: [{}, {kind: User, name: u, apiGroup: other}, {kind: Group},
				{kind: ServiceAccount, name: "a:b", namespace: a, apiGroup: rbac.authorization.k8s.io}]`)},
			{k.kind + " given another role", 422, k.merge("empty", `roleRef: {name: other}`)},
			{k.kind + " deleted", 200, k.delete("empty", "")},
		}...)
	}
	const local = `roleRef: {kind: Role, name: r}, subjects: [{kind: ServiceAccount, name: s}]`
	return append(cases, []diffCase{
		{"a RoleBinding to what is local", 201, diffRoleBindings.create("local", local)},
		{"a ClusterRoleBinding to what is local", 422, diffClusterRoleBindings.create("local", local)},
	}...)
}

func diffEscalationCases() []diffCase {
	roles, bindings, alice := diffRoles, diffRoleBindings, framework.Alice
	bind := func(name, kind, role string) diffRequest {
		return bindings.create(name, `roleRef: {kind: `+kind+`, name: `+role+`}, subjects: [{kind: User, name: carol}]`).as(alice)
	}
	// kube-apiserver's authorizer learns of a change a moment later.
	granted := func(verb, name string) diffRequest {
		return diffSelfAccessReviews.create("", `spec: {resourceAttributes: {namespace: diff, group: rbac.authorization.k8s.io, resource: roles, verb: `+
			verb+`, name: `+name+`}}`).as(alice).until(`"allowed":true`).ignoring("status.reason")
	}
	const manage = `{apiGroups: [rbac.authorization.k8s.io], resources: [roles, rolebindings], verbs: [create, patch]}`
	return []diffCase{
		{"a role that she does not hold", 201, roles.create("leases", `rules: [`+diffReadLeases+`]`)},
		{"her role", 201, roles.create("manager", `rules: [`+manage+`, `+diffReadSecrets+`]`)},
		{"her binding", 201, bindings.create("manager", `roleRef: {kind: Role, name: manager}, subjects: [{kind: User, name: alice}]`)},
		{"it is in force", 201, granted("create", "any")},
		{"write what she holds", 201, roles.create("hers", `rules: [`+diffReadSecrets+`]`).as(alice)},
		{"write what she does not", 403, roles.create("x", `rules: [`+diffReadLeases+`]`).as(alice)},
		{"write it as a dry run", 403, roles.create("x", `rules: [`+diffReadLeases+`]`).as(alice).query("dryRun=All")},
		{"write it by apply", 403, roles.apply("x", "alice", `rules: [`+diffReadLeases+`]`).as(alice)},
		{"add it later", 403, roles.merge("hers", `rules: [`+diffReadLeases+`]`).as(alice)},
		{"label a greater role", 403, roles.merge("leases", `metadata: {labels: {a: b}}`).as(alice)},
		{"put a finalizer on a greater role", 200, roles.merge("leases", `metadata: {finalizers: [example.com/a]}`).as(alice)},
		{"bind what she holds", 201, bind("held", "Role", "manager")},
		{"bind what she does not", 403, bind("x", "Role", "leases")},
		{"bind cluster-admin", 403, bind("x", "ClusterRole", "cluster-admin")},
		{"bind what is missing", 404, bind("x", "Role", "missing")},
		{"grant the two verbs", 200, roles.merge("manager", `rules: [`+manage+`,
			{apiGroups: [rbac.authorization.k8s.io], resources: [roles], verbs: [bind, escalate], resourceNames: [leases]}]`)},
		{"they are in force", 201, granted("bind", "leases")},
		{"bind with the verb", 201, bind("bound", "Role", "leases")},
		{"escalate with the verb", 200, roles.merge("leases", `rules: [{apiGroups: ["*"], resources: ["*"], verbs: [get]}]`).as(alice)},
		{"escalate another role", 403, roles.merge("hers", `rules: [`+diffReadLeases+`]`).as(alice)},
	}
}
