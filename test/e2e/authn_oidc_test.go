package e2e

import (
	"fmt"
	"net/http"
	"os"
	"testing"
	"time"

	"k8s.io/client-go/rest"

	"arbor.dev/arbor/pkg/authn/authntest"
	"arbor.dev/arbor/test/framework"
)

// awaitCaller allows for the discovery of an issuer, which goes on in the background.
func awaitCaller(t *testing.T, config *rest.Config, want string) {
	t.Helper()
	framework.Eventually(t, "the caller is "+want, func() error {
		got, err := callerOf(t, config)
		if err == nil && got != want {
			return fmt.Errorf("it is %s", got)
		}
		return err
	})
}

func TestOIDCByFlags(t *testing.T) {
	t.Parallel()
	issuer := authntest.StartIssuer(t)
	server := framework.StartServer(t, framework.Flags(issuer.Flags()...), framework.Flags("--oidc-username-claim=email", "--oidc-groups-claim=groups"))
	holder := func(claims authntest.Claims) framework.User {
		return framework.User{Token: issuer.Token(t, claims)}
	}
	frank := holder(authntest.Claims{"email": "frank@example.com", "groups": []string{"web", "system:masters", "system:kcp:admin"}})
	awaitCaller(t, server.Root().Config(frank), "frank@example.com in web,system:authenticated")

	// The token is remembered between requests, but what it may do is decided in each workspace.
	granted, other := server.NewWorkspace(t), server.NewWorkspace(t)
	granted.Grant(t, framework.User{Name: "frank@example.com"}, "edit")
	granted.Kubectl(t, frank).Run("create", "configmap", "settings")
	other.Do(t, frank, framework.Request{Path: "/api/v1/configmaps"}).WantStatus(t, http.StatusForbidden)

	for name, user := range map[string]framework.User{
		"expired":          holder(authntest.Claims{"email": "frank@example.com", "exp": time.Now().Add(-time.Hour).Unix()}),
		"another audience": holder(authntest.Claims{"email": "frank@example.com", "aud": "wiki"}),
		"unverified email": holder(authntest.Claims{"email": "frank@example.com", "email_verified": false}),
		"the admin's name": holder(authntest.Claims{"email": "kcp-admin"}),
		"another key":      {Token: authntest.StartIssuer(t).Token(t, authntest.Claims{"email": "frank@example.com", "iss": issuer.URL})},
	} {
		t.Run(name, func(t *testing.T) { wantUnauthenticated(t, server.Root().Config(user)) })
	}
}

func TestOIDCByAConfigFileThatChanges(t *testing.T) {
	t.Parallel()
	first, second := authntest.StartIssuer(t), authntest.StartIssuer(t)
	file := authntest.WriteFile(t, first.Config(`{username: {expression: "'first:' + claims.sub"}, groups: {claim: teams, prefix: "first:"}}`))
	server := framework.StartServer(t, framework.Flags("--authentication-config="+file))
	claims := authntest.Claims{"sub": "gita", "teams": "web"}
	fromFirst := server.Root().Config(framework.User{Token: first.Token(t, claims)})
	fromSecond := server.Root().Config(framework.User{Token: second.Token(t, claims)})
	awaitCaller(t, fromFirst, "first:gita in first:web,system:authenticated")
	wantUnauthenticated(t, fromSecond)

	framework.NoError(t, os.WriteFile(file, second.Config(`{username: {claim: sub, prefix: "second:"}}`), 0o600), "change the file")
	awaitCaller(t, fromSecond, "second:gita in system:authenticated")
	wantUnauthenticated(t, fromFirst)
}

func TestAnIssuerThatIsDownKeepsNobodyElseOut(t *testing.T) {
	t.Parallel()
	url := fmt.Sprintf("https://127.0.0.1:%d", framework.FreePort(t))
	server := framework.StartServer(t, framework.Flags("--oidc-issuer-url="+url, "--oidc-client-id=arbor"))
	wantCaller(t, server.Root().Config(framework.Dave), "dave in system:authenticated")
	framework.WantContains(t, server.Log(), url)
}
