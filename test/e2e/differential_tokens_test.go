package e2e

import (
	"net/http"

	"arbor.dev/arbor/test/framework"
)

func diffTokenCases() []diffCase {
	requests := diffKind{apiVersion: "authentication.k8s.io/v1", kind: "TokenRequest"}
	reviews := diffKind{"authentication.k8s.io/v1", "TokenReview", "tokenreviews", ""}
	request := func(account, fields string) diffRequest {
		return diffServiceAccounts.request(http.MethodPost, account+"/token", requests.manifest("", fields)).ignoring("status")
	}
	bound := func(ref string) diffRequest {
		return request("holder", `spec: {audiences: [a], boundObjectRef: {`+ref+`}}`)
	}
	return []diffCase{
		{"an account", 201, diffServiceAccounts.create("holder", "")},
		{"a Secret", 201, diffSecrets.create("anchor", "")},
		{"a token", 201, request("holder", `spec: {audiences: [a]}`)},
		{"a short one", 201, request("holder", `spec: {audiences: [a], expirationSeconds: 600}`)},
		{"too short", 422, request("holder", `spec: {expirationSeconds: 599}`)},
		{"too long", 422, request("holder", `spec: {expirationSeconds: 4294967297}`)},
		{"for a missing account", 404, request("missing", "")},
		{"under another name", 422, request("holder", `metadata: {name: other}`)},
		{"with another UID", 409, request("holder", `metadata: {uid: other}`)},
		{"bound", 201, bound(`apiVersion: v1, kind: Secret, name: anchor`)},
		{"bound to another UID", 409, bound(`apiVersion: v1, kind: Secret, name: anchor, uid: other`)},
		{"bound to a missing Secret", 404, bound(`apiVersion: v1, kind: Secret, name: missing`)},
		{"bound to a missing Pod", 404, bound(`apiVersion: v1, kind: Pod, name: missing`)},
		{"bound to a ConfigMap", 400, bound(`apiVersion: v1, kind: ConfigMap, name: a`)},
		{"asked for by anyone", 403, request("holder", "").as(framework.Bob)},
		{"get", 405, diffServiceAccounts.get("holder/token")},

		// Each server's audience is its own URL.
		{"review a user's token", 201, reviews.create("", `spec: {token: "`+framework.Bob.BearerToken()+`"}`).ignoring("status.audiences")},
		{"review it for another audience", 201, reviews.create("", `spec: {audiences: [other], token: "`+framework.Bob.BearerToken()+`"}`).ignoring("status.error")},
		{"review nonsense", 201, reviews.create("", `spec: {token: nonsense}`)},
		{"review nothing", 400, reviews.create("", "")},
	}
}
