// Package authntest makes credentials for tests: ID tokens from an OpenID Connect issuer that runs
// on loopback, and certificates from an authority of the test's own.
package authntest

import (
	"crypto/rand"
	"crypto/rsa"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"gopkg.in/go-jose/go-jose.v2"
)

// ClientID is the audience of an Issuer's tokens.
const ClientID = "arbor"

// Claims are the content of a token.
type Claims map[string]any

// Issuer serves discovery and its signing key until the test ends.
type Issuer struct {
	URL string
	// CA is the PEM bundle that verifies the issuer's TLS certificate, and CAFile holds it.
	CA     []byte
	CAFile string

	key *rsa.PrivateKey
}

// StartIssuer starts an issuer with a new key.
func StartIssuer(t testing.TB) *Issuer {
	t.Helper()
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	must(t, err)
	mux := http.NewServeMux()
	mux.HandleFunc("/.well-known/openid-configuration", func(w http.ResponseWriter, r *http.Request) {
		_ = json.NewEncoder(w).Encode(map[string]string{"issuer": "https://" + r.Host, "jwks_uri": "https://" + r.Host + "/keys"})
	})
	mux.HandleFunc("/keys", func(w http.ResponseWriter, _ *http.Request) {
		_ = json.NewEncoder(w).Encode(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{{Key: key.Public(), Use: "sig"}}})
	})
	server := httptest.NewTLSServer(mux)
	t.Cleanup(server.Close)
	ca := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
	return &Issuer{URL: server.URL, CA: ca, CAFile: WriteFile(t, ca), key: key}
}

// Token signs claims with RS256. Unless they say otherwise, the token is from this issuer, for
// ClientID, and good for an hour.
func (i *Issuer) Token(t testing.TB, claims Claims) string {
	t.Helper()
	all := Claims{"iss": i.URL, "aud": ClientID, "exp": time.Now().Add(time.Hour).Unix()}
	maps.Copy(all, claims)
	payload, err := json.Marshal(all)
	must(t, err)
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.RS256, Key: i.key}, nil)
	must(t, err)
	signed, err := signer.Sign(payload)
	must(t, err)
	token, err := signed.CompactSerialize()
	must(t, err)
	return token
}

// Flags returns the flags that make a server trust the issuer.
func (i *Issuer) Flags() []string {
	return []string{"--oidc-issuer-url=" + i.URL, "--oidc-client-id=" + ClientID, "--oidc-ca-file=" + i.CAFile}
}

// Config returns an AuthenticationConfiguration that trusts the issuer. claimMappings is YAML on one line.
func (i *Issuer) Config(claimMappings string) []byte {
	return fmt.Appendf(nil, `apiVersion: apiserver.config.k8s.io/v1
kind: AuthenticationConfiguration
jwt:
- issuer:
    url: %s
    audiences: [%s]
    certificateAuthority: %q
  claimMappings: %s
`, i.URL, ClientID, i.CA, claimMappings)
}
