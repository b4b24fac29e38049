// Package authn finds out who is calling: from the server's admin tokens, a token file, a client
// certificate or an OpenID Connect token. What the caller may do is for package authz to say.
package authn

import (
	"context"
	"fmt"
	"net/http"

	"k8s.io/apiserver/pkg/authentication/authenticator"
	"k8s.io/apiserver/pkg/authentication/request/bearertoken"
	"k8s.io/apiserver/pkg/authentication/request/union"
	"k8s.io/apiserver/pkg/authentication/request/websocket"
	"k8s.io/apiserver/pkg/authentication/request/x509"
	tokenunion "k8s.io/apiserver/pkg/authentication/token/union"
	"k8s.io/apiserver/pkg/server/dynamiccertificates"
)

// Config is what the server contributes besides its flags.
type Config struct {
	// Audiences are the server's own. A token that names no audience is good for these only.
	Audiences authenticator.Audiences

	// Tokens are tried first, in order. They are trusted with any group or extra, and their
	// answers are never cached, so they may depend on the request's workspace.
	Tokens []authenticator.Token
}

// Authenticator is the sum of all configured sources of identities.
type Authenticator struct {
	// Request authenticates a request to the server.
	Request authenticator.Request
	// Token authenticates a bare token, as a TokenReview asks.
	Token authenticator.Token
	// ClientCA is nil without --client-ca-file. Secure serving keeps it in step with the file.
	ClientCA dynamiccertificates.CAContentProvider
}

// New reads the files that o names. Work in the background, such as following
// --authentication-config, ends with ctx.
func New(ctx context.Context, o Options, c Config) (*Authenticator, error) {
	a := &Authenticator{}
	var requests []authenticator.Request
	if o.ClientCAFile != "" {
		ca, err := dynamiccertificates.NewDynamicCAContentFromFile("client-ca", o.ClientCAFile)
		if err != nil {
			return nil, fmt.Errorf("cannot load --client-ca-file %s: %w", o.ClientCAFile, err)
		}
		a.ClientCA = ca
		requests = append(requests, x509.NewDynamic(ca.VerifyOptions, x509.CommonNameUserConversion))
	}

	tokens := append([]authenticator.Token(nil), c.Tokens...)
	if o.TokenFile != "" {
		file, err := loadTokenFile(o.TokenFile)
		if err != nil {
			return nil, err
		}
		tokens = append(tokens, file)
	}
	live, err := newLiveConfig(ctx, o)
	if err != nil {
		return nil, err
	}
	tokens = append(tokens, live)
	for i, token := range tokens {
		tokens[i] = withDefaultAudiences(c.Audiences, token)
	}
	anyToken := tokenunion.New(tokens...)
	a.Token = authenticator.TokenFunc(func(ctx context.Context, token string) (*authenticator.Response, bool, error) {
		return markAuthenticated(anyToken.AuthenticateToken(ctx, token))
	})

	anyCredential := union.New(append(requests, bearertoken.New(anyToken), websocket.NewProtocolAuthenticator(anyToken))...)
	a.Request = authenticator.RequestFunc(func(req *http.Request) (*authenticator.Response, bool, error) {
		resp, ok, err := markAuthenticated(anyCredential.AuthenticateRequest(req))
		// An Authorization header that nothing understood is a bad credential, not the lack of one.
		if ok || err != nil || req.Header.Get("Authorization") != "" || !live.admitsAnonymous(req.URL.Path) {
			return resp, ok, err
		}
		return anonymous(), true, nil
	})
	return a, nil
}

// withDefaultAudiences makes a token that names no audience good for the server's own and no
// other, so that a TokenReview on behalf of another service does not vouch for it.
func withDefaultAudiences(own authenticator.Audiences, delegate authenticator.Token) authenticator.Token {
	return authenticator.TokenFunc(func(ctx context.Context, token string) (*authenticator.Response, bool, error) {
		resp, ok, err := delegate.AuthenticateToken(ctx, token)
		wanted, _ := authenticator.AudiencesFrom(ctx)
		if !ok || err != nil || len(wanted) == 0 || len(resp.Audiences) > 0 {
			return resp, ok, err
		}
		shared := own.Intersect(wanted)
		if len(shared) == 0 {
			return nil, false, nil
		}
		return &authenticator.Response{User: resp.User, Audiences: shared}, true, nil
	})
}
