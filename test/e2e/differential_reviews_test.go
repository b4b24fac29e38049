package e2e

import "arbor.dev/arbor/test/framework"

var (
	diffAccessReviews      = diffKind{"authorization.k8s.io/v1", "SubjectAccessReview", "subjectaccessreviews", ""}
	diffLocalAccessReviews = diffKind{"authorization.k8s.io/v1", "LocalSubjectAccessReview", "localsubjectaccessreviews", diffNamespace}
	diffSelfAccessReviews  = diffKind{"authorization.k8s.io/v1", "SelfSubjectAccessReview", "selfsubjectaccessreviews", ""}
	diffRulesReviews       = diffKind{"authorization.k8s.io/v1", "SelfSubjectRulesReview", "selfsubjectrulesreviews", ""}
	diffSelfReviews        = diffKind{"authentication.k8s.io/v1", "SelfSubjectReview", "selfsubjectreviews", ""}
)

func diffReviewCases() []diffCase {
	ask := func(k diffKind, spec string) diffRequest {
		return k.create("", `spec: {`+spec+`}`).ignoring("status.reason")
	}
	const (
		secrets = `resourceAttributes: {namespace: diff, resource: secrets, verb: get}`
		url     = `nonResourceAttributes: {path: /nowhere, verb: get}`
	)
	selecting := func(selectors string) diffRequest {
		return ask(diffAccessReviews, `user: bob, resourceAttributes: {namespace: diff, resource: secrets, verb: get, `+selectors+`}`)
	}
	return []diffCase{
		{"a role", 201, diffRoles.create("reviewed", `rules: [`+diffReadSecrets+`]`)},
		{"a binding", 201, diffRoleBindings.create("reviewed", `roleRef: {kind: Role, name: reviewed},
			subjects: [{kind: User, name: bob}, {kind: ServiceAccount, name: robot}]`)},
		{"allowed", 201, ask(diffAccessReviews, `user: bob, `+secrets).until(`"allowed":true`)},
		{"allowed as a ServiceAccount", 201, ask(diffAccessReviews, `user: "system:serviceaccount:diff:robot", `+secrets)},
		{"not allowed", 201, ask(diffAccessReviews, `user: dave, groups: [finance], extra: {a: [b]}, `+secrets)},
		{"a URL", 201, ask(diffAccessReviews, `user: bob, `+url)},
		{"a forged status", 201, diffAccessReviews.create("", `spec: {user: bob, `+url+`}, status: {allowed: true}`)},
		{"about nobody", 422, ask(diffAccessReviews, secrets)},
		{"about nothing", 422, ask(diffAccessReviews, `user: bob`)},
		{"about two things", 422, ask(diffAccessReviews, `user: bob, `+secrets+", "+url)},
		{"with a name", 422, diffAccessReviews.create("x", `spec: {user: bob, `+url+`}`)},
		{"with selectors", 201, selecting(`labelSelector: {rawSelector: a=b}, fieldSelector: {requirements: [{key: a, operator: In, values: [b]}]}`)},
		{"with a malformed selector", 201, selecting(`labelSelector: {rawSelector: "a b"}`).ignoring("status.reason", "status.evaluationError")},
		{"with empty selectors", 422, selecting(`labelSelector: {}, fieldSelector: {}`)},
		{"with a selector in both forms", 422, selecting(`labelSelector: {rawSelector: a, requirements: [{key: a, operator: In}]}`)},
		{"asked by anyone", 403, ask(diffAccessReviews, `user: bob, `+url).as(framework.Bob)},
		{"listed", 405, diffAccessReviews.list("")},

		{"local", 201, ask(diffLocalAccessReviews, `user: bob, `+secrets)},
		{"local to a missing namespace", 201, ask(diffLocalAccessReviews.in("missing"), `user: bob, resourceAttributes: {namespace: missing}`)},
		{"local to another namespace", 422, ask(diffLocalAccessReviews.in("default"), `user: bob, `+secrets)},
		{"local with another namespace in the body", 400, diffLocalAccessReviews.in("default").create("", `metadata: {namespace: diff}, spec: {user: bob, `+secrets+`}`)},
		{"local about a URL", 422, ask(diffLocalAccessReviews, `user: bob, `+url)},

		{"oneself, allowed", 201, ask(diffSelfAccessReviews, secrets).as(framework.Bob)},
		{"oneself, not allowed", 201, ask(diffSelfAccessReviews, url).as(framework.Bob)},
		{"oneself, about nothing", 422, ask(diffSelfAccessReviews, "").as(framework.Bob)},
		{"rules", 201, ask(diffRulesReviews, `namespace: diff`).as(framework.Bob).ignoring("status.resourceRules", "status.nonResourceRules")},
		{"rules without a namespace", 400, ask(diffRulesReviews, "").as(framework.Bob)},
		{"who am I", 201, diffSelfReviews.create("", "").as(framework.Bob)},
	}
}
