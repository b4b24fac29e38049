package authn

import (
	"context"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/klog/v2"
	"k8s.io/klog/v2/ktesting"

	"arbor.dev/arbor/pkg/authn/authntest"
)

const (
	configHead = "apiVersion: apiserver.config.k8s.io/v1\nkind: AuthenticationConfiguration\n"
	plainNames = `{username: {claim: sub, prefix: ""}, groups: {claim: groups, prefix: ""}}`
)

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	if err := wait.PollUntilContextTimeout(t.Context(), 10*time.Millisecond, time.Minute, true,
		func(context.Context) (bool, error) { return condition(), nil }); err != nil {
		t.Fatalf("waiting until %s: %v", what, err)
	}
}

// awaitCaller allows for discovery, which on a busy machine can outlast New's wait for it.
func awaitCaller(t *testing.T, a *Authenticator, token, want string) {
	t.Helper()
	eventually(t, "the token stands for "+want, func() bool { return describe(a.Request.AuthenticateRequest(bearer(token))) == want })
}

func configFlag(t *testing.T, content []byte) string {
	return "--authentication-config=" + authntest.WriteFile(t, content)
}

func TestOIDCFlags(t *testing.T) {
	issuer := authntest.StartIssuer(t)
	token := issuer.Token(t, authntest.Claims{"sub": "7", "email": "a@example.com", "teams": []string{"dev"}, "tier": "gold"})
	for flags, want := range map[string]string{
		"":                                issuer.URL + "#7 [system:authenticated]",
		"--oidc-username-prefix=-":        "7 [system:authenticated]",
		"--oidc-username-claim=email":     "a@example.com [system:authenticated]",
		"--oidc-required-claim=tier=gold": issuer.URL + "#7 [system:authenticated]",
		"--oidc-required-claim=tier=lead": refused,
		"--oidc-signing-algs=ES256":       refused,
		"--oidc-username-prefix=u: --oidc-groups-claim=teams --oidc-groups-prefix=g:": "u:7 [g:dev system:authenticated]",
	} {
		t.Run(flags, func(t *testing.T) {
			awaitCaller(t, start(t, slices.Concat(issuer.Flags(), strings.Fields(flags))...), token, want)
		})
	}
}

func TestBadOIDCFlags(t *testing.T) {
	const issuer = "--oidc-issuer-url=https://127.0.0.1:1 --oidc-client-id=c "
	for flags, want := range map[string]string{
		"--oidc-groups-claim=g":                                   "need both",
		"--oidc-issuer-url=http://127.0.0.1:1 --oidc-client-id=c": "https://",
		issuer + "--oidc-signing-algs=none":                       `"none" is not one of`,
		issuer + "--oidc-ca-file=missing.crt":                     "missing.crt",
		issuer + "--authentication-config=f":                      "exclude each other",
	} {
		_, err := fromFlags(t, Config{}, strings.Fields(flags)...)
		wantOneLine(t, err, want)
	}
}

func TestAnIssuerCannotMintPrivilege(t *testing.T) {
	issuer := authntest.StartIssuer(t)
	a := start(t, configFlag(t, issuer.Config(plainNames)))
	awaitCaller(t, a, issuer.Token(t, authntest.Claims{"sub": "eve", "groups": []string{
		"system:masters", "dev", "system:kcp:admin", "system:cluster:root", "system:serviceaccounts", "system:unauthenticated",
	}}), "eve [dev system:authenticated]")
	for _, name := range []string{"kcp-admin", "shard-admin", "system:serviceaccount:default:default", "system:apiserver"} {
		wantCaller(t, a, bearer(issuer.Token(t, authntest.Claims{"sub": name})), refused)
	}
	for _, token := range []string{
		issuer.Token(t, authntest.Claims{"sub": "eve", "aud": "other"}),
		issuer.Token(t, authntest.Claims{"sub": "eve", "exp": time.Now().Add(-time.Hour).Unix()}),
		authntest.StartIssuer(t).Token(t, authntest.Claims{"sub": "eve", "iss": issuer.URL}),
	} {
		wantCaller(t, a, bearer(token), refused)
	}
}

func TestBadConfigNamesFileAndField(t *testing.T) {
	issuer := authntest.StartIssuer(t)
	for content, want := range map[string]string{
		"":                          "kind AuthenticationConfiguration",
		"token: hunter2":            "kind AuthenticationConfiguration",
		"hunter2,alice,1":           "kind AuthenticationConfiguration",
		"kind: Pod\napiVersion: v1": "kind AuthenticationConfiguration",
		configHead + "jwts: []":     `unknown field "jwts"`,
		configHead + "jwt: [":       "line 3",
		configHead + "anonymous: {enabled: true}":                             "anonymous.conditions",
		configHead + "anonymous: {enabled: true, conditions: [{path: /api}]}": "anonymous.conditions[0].path",
		string(issuer.Config(`{username: {expression: "claims."}}`)):          "jwt[0].claimMappings.username.expression",
		string(issuer.Config(`{username: {expression: claims.sub}, extra: [{key: authentication.kcp.io/cluster-name, valueExpression: claims.sub}]}`)): "jwt[0].claimMappings.extra[0].key",
		strings.Replace(string(issuer.Config(plainNames)), "    url:", "    egressSelectorType: cluster\n    url:", 1):                                 "egressSelectorType",
	} {
		path := authntest.WriteFile(t, []byte(content))
		_, err := fromFlags(t, Config{}, "--authentication-config="+path)
		wantOneLine(t, err, path, want)
		if strings.Contains(err.Error(), "hunter2") {
			t.Errorf("the error quotes a file that may be secret: %v", err)
		}
	}
}

func TestAnonymousSectionNarrowsThePublicPaths(t *testing.T) {
	closed := start(t, configFlag(t, []byte(configHead+"anonymous: {enabled: false}")))
	wantCaller(t, closed, request("/livez"), refused)

	narrowed := start(t, configFlag(t, []byte(configHead+"anonymous: {enabled: true, conditions: [{path: /livez}]}")))
	wantCaller(t, narrowed, request("/livez"), anonymity)
	wantCaller(t, narrowed, request("/version"), refused)
}

func TestConfigIsReloadedAndABadOneIsNot(t *testing.T) {
	first, second := authntest.StartIssuer(t), authntest.StartIssuer(t)
	firstToken, secondToken := first.Token(t, authntest.Claims{"sub": "a"}), second.Token(t, authntest.Claims{"sub": "b"})
	o := NewOptions()
	o.ConfigFile = authntest.WriteFile(t, first.Config(plainNames))
	logger := ktesting.NewLogger(ktesting.NopTL{}, ktesting.NewConfig(ktesting.BufferLogs(true)))
	a, err := New(klog.NewContext(t.Context(), logger), o, Config{})
	must(t, err)
	awaitCaller(t, a, firstToken, "a [system:authenticated]")
	wantCaller(t, a, bearer(secondToken), refused)

	undiscoverable := *second
	undiscoverable.URL += "/nowhere"
	for complaint, content := range map[string][]byte{"jwts": []byte(configHead + "jwts: []"), "404": undiscoverable.Config(plainNames)} {
		must(t, os.WriteFile(o.ConfigFile, content, 0o600))
		eventually(t, "the log complains of "+complaint, func() bool {
			return slices.ContainsFunc(logger.GetSink().(ktesting.Underlier).GetBuffer().Data(), func(entry ktesting.LogEntry) bool {
				return entry.Err != nil && strings.Contains(entry.Err.Error(), complaint)
			})
		})
		wantCaller(t, a, bearer(firstToken), "a [system:authenticated]")
	}

	must(t, os.Rename(authntest.WriteFile(t, second.Config(plainNames)), o.ConfigFile))
	awaitCaller(t, a, secondToken, "b [system:authenticated]")
	wantCaller(t, a, bearer(firstToken), refused)
}
