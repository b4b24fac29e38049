package authn

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/pflag"
	"k8s.io/apiserver/pkg/authentication/authenticator"
	"k8s.io/apiserver/pkg/authentication/user"

	"arbor.dev/arbor/pkg/authn/authntest"
)

const (
	refused   = "refused"
	anonymity = "system:anonymous [system:unauthenticated]"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantOneLine(t *testing.T, err error, fragments ...string) {
	t.Helper()
	if err == nil || strings.Contains(err.Error(), "\n") {
		t.Fatalf("want an error of one line, got: %v", err)
	}
	for _, fragment := range fragments {
		if !strings.Contains(err.Error(), fragment) {
			t.Errorf("want %q in: %v", fragment, err)
		}
	}
}

// fromFlags does what `arbor start` does.
func fromFlags(t *testing.T, c Config, flags ...string) (*Authenticator, error) {
	t.Helper()
	o := NewOptions()
	fs := pflag.NewFlagSet("", pflag.ContinueOnError)
	o.AddFlags(fs)
	must(t, fs.Parse(flags))
	if err := errors.Join(o.Validate()...); err != nil {
		return nil, err
	}
	return New(t.Context(), o, c)
}

func start(t *testing.T, flags ...string) *Authenticator {
	t.Helper()
	a, err := fromFlags(t, Config{}, flags...)
	must(t, err)
	return a
}

func describe(resp *authenticator.Response, ok bool, err error) string {
	if !ok || err != nil {
		return refused
	}
	return fmt.Sprint(resp.User.GetName(), " ", resp.User.GetGroups())
}

func request(path string, headerPairs ...string) *http.Request {
	req := httptest.NewRequest(http.MethodGet, path, nil)
	for pair := range slices.Chunk(headerPairs, 2) {
		req.Header.Set(pair[0], pair[1])
	}
	return req
}

func bearer(token string) *http.Request {
	return request("/api", "Authorization", "Bearer "+token)
}

func wantCaller(t *testing.T, a *Authenticator, req *http.Request, want string) {
	t.Helper()
	if got := describe(a.Request.AuthenticateRequest(req)); got != want {
		t.Errorf("%s: got %s, want %s", req.URL, got, want)
	}
}

func tokenFileFlag(t *testing.T) string {
	return "--token-auth-file=" + authntest.WriteFile(t, []byte("secret,alice,1,dev\n"))
}

func TestAnonymousOnlyOnPublicPaths(t *testing.T) {
	a := start(t)
	if a.ClientCA != nil {
		t.Error("there is a client CA without the flag")
	}
	for _, path := range []string{"/readyz", "/readyz?verbose", "/livez/ping", "/healthz/", "/version", "/version/"} {
		wantCaller(t, a, request(path), anonymity)
	}
	for _, path := range []string{"/", "/api", "/metrics", "/readyzz", "/healthz/../api", "/healthz/%2e%2e/api", "/version/x", "/api/healthz"} {
		wantCaller(t, a, request(path), refused)
	}
}

func TestBadCredentialsAreNotAnonymous(t *testing.T) {
	a := start(t, tokenFileFlag(t))
	for _, header := range []string{"Bearer wrong", "Bearer ", "Bearer  secret", "Basic YTpi", "secret"} {
		wantCaller(t, a, request("/readyz", "Authorization", header), refused)
	}
}

func TestTokenInAHeaderOrAWebSocketProtocol(t *testing.T) {
	a := start(t, tokenFileFlag(t))
	const alice = "alice [dev system:authenticated]"
	wantCaller(t, a, bearer("secret"), alice)
	wantCaller(t, a, request("/api", "Connection", "Upgrade", "Upgrade", "websocket",
		"Sec-WebSocket-Protocol", "binary.k8s.io, base64url.bearer.authorization.k8s.io."+base64.RawURLEncoding.EncodeToString([]byte("secret"))), alice)
	if got := describe(a.Token.AuthenticateToken(t.Context(), "secret")); got != alice {
		t.Errorf("a review of the token gives %s", got)
	}
}

func TestClientCertificates(t *testing.T) {
	ca := authntest.NewAuthority(t)
	a := start(t, "--client-ca-file="+ca.CertFile)
	with := func(pair authntest.KeyPair) *http.Request {
		req := request("/readyz", "X-Remote-User", "root", "X-Remote-Group", "system:masters")
		req.TLS = &tls.ConnectionState{PeerCertificates: []*x509.Certificate{pair.Certificate}}
		return req
	}
	wantCaller(t, a, with(ca.Client(t, "bob", "ops")), "bob [ops system:authenticated]")
	wantCaller(t, a, with(ca.Server(t)), refused)
	wantCaller(t, a, with(authntest.NewAuthority(t).Client(t, "bob")), refused)

	_, err := fromFlags(t, Config{}, "--client-ca-file="+ca.KeyFile)
	wantOneLine(t, err, "--client-ca-file", ca.KeyFile)
}

type workspaceKey struct{}

func TestServerTokensComeFirstAndAreAskedEveryTime(t *testing.T) {
	perWorkspace := authenticator.TokenFunc(func(ctx context.Context, _ string) (*authenticator.Response, bool, error) {
		name, ok := ctx.Value(workspaceKey{}).(string)
		return &authenticator.Response{User: &user.DefaultInfo{Name: name}}, ok, nil
	})
	a, err := fromFlags(t, Config{Tokens: []authenticator.Token{perWorkspace}}, append(authntest.StartIssuer(t).Flags(), tokenFileFlag(t))...)
	must(t, err)
	for _, workspace := range []string{"a", "b"} {
		req := bearer("secret").WithContext(context.WithValue(t.Context(), workspaceKey{}, workspace))
		wantCaller(t, a, req, workspace+" [system:authenticated]")
	}
	wantCaller(t, a, bearer("secret"), "alice [dev system:authenticated]")
}

func TestATokenIsGoodForTheServersAudiencesOnly(t *testing.T) {
	a, err := fromFlags(t, Config{Audiences: authenticator.Audiences{"arbor"}}, tokenFileFlag(t))
	must(t, err)
	resp, ok, err := a.Token.AuthenticateToken(authenticator.WithAudiences(t.Context(), []string{"vault", "arbor"}), "secret")
	if !ok || !slices.Equal(resp.Audiences, []string{"arbor"}) {
		t.Errorf("got %+v, %v, %v", resp, ok, err)
	}
	if got := describe(a.Token.AuthenticateToken(authenticator.WithAudiences(t.Context(), []string{"vault"}), "secret")); got != refused {
		t.Errorf("for another audience the token is %s", got)
	}
}
