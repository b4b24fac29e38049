package serviceaccount

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/kcp-dev/logicalcluster/v3"
	"gopkg.in/go-jose/go-jose.v2/jwt"
	"k8s.io/apiserver/pkg/authentication/authenticator"
	"k8s.io/apiserver/pkg/authentication/serviceaccount"
	"k8s.io/utils/clock"
	"k8s.io/utils/lru"

	"arbor.dev/arbor/pkg/identity"
)

const (
	// MaxTokenBytes is the size past which a token is not looked at.
	MaxTokenBytes = 8 << 10
	// verifiedTokens is how many signatures are remembered.
	verifiedTokens = 4096
	// clockSkew allows for a token that comes from a shard whose clock is ahead.
	clockSkew = time.Minute
)

var (
	errSignature = errors.New("the token was not signed by a current key")
	errExpired   = errors.New("the token has expired")
	errEarly     = errors.New("the token is not valid yet")
)

// Authenticator accepts ServiceAccount tokens. It remembers signatures, which
// cannot change, and asks about everything else for each request.
type Authenticator struct {
	issuers   []string
	audiences authenticator.Audiences
	keys      Keys
	accounts  Accounts
	clock     clock.PassiveClock
	verified  *lru.Cache // from Digest to *parsedToken
}

type parsedToken struct {
	claims
	keyID string
	// unverified is nil once the signature has been checked.
	unverified *jwt.JSONWebToken
}

// NewAuthenticator makes an authenticator.
func NewAuthenticator(o Options, keys Keys, accounts Accounts) *Authenticator {
	return &Authenticator{
		issuers: o.Issuers, audiences: o.Audiences(), keys: keys, accounts: accounts, clock: clock.RealClock{}, verified: lru.New(verifiedTokens),
	}
}

type onlyKey struct{}

// Only makes the tokens of every other cluster look like no ServiceAccount's at all.
func Only(ctx context.Context, cluster logicalcluster.Name) context.Context {
	return context.WithValue(ctx, onlyKey{}, cluster)
}

// read returns nil for a token that is none of this authenticator's business.
func (a *Authenticator) read(ctx context.Context, raw string) (*parsedToken, Digest) {
	if len(raw) > MaxTokenBytes || strings.Count(raw, ".") != 2 {
		return nil, Digest{}
	}
	digest := Digest(sha256.Sum256([]byte(raw)))
	token := a.parse(raw, digest)
	if only, confined := ctx.Value(onlyKey{}).(logicalcluster.Name); token == nil || (confined && only != token.For.Cluster) {
		return nil, Digest{}
	}
	return token, digest
}

// AuthenticateToken implements authenticator.Token, for the workspaces of this shard.
func (a *Authenticator) AuthenticateToken(ctx context.Context, raw string) (*authenticator.Response, bool, error) {
	token, digest := a.read(ctx, raw)
	if token == nil {
		return nil, false, nil
	}
	if err := a.verify(ctx, token, digest); err != nil {
		return nil, false, err
	}

	var held *Digest
	has := authenticator.Audiences(token.Audience)
	switch now := a.clock.Now(); {
	case token.Expiry == nil:
		held, has = &digest, a.audiences
	case !now.Before(token.Expiry.Time()):
		return nil, false, errExpired
	case now.Add(clockSkew).Before(token.NotBefore.Time()):
		return nil, false, errEarly
	}
	wanted, _ := authenticator.AudiencesFrom(ctx)
	if len(wanted) == 0 {
		wanted = a.audiences
	}
	shared := has.Intersect(wanted)
	if len(shared) == 0 {
		return nil, false, fmt.Errorf("the token's audiences %q include none of %q", has, wanted)
	}
	if err := a.accounts.Check(ctx, token.For, held); err != nil {
		return nil, false, err
	}
	account := serviceaccount.ServiceAccountInfo{
		Namespace: token.For.Namespace, Name: token.For.Account.Name, UID: string(token.For.Account.UID), CredentialID: credentialID(token.ID),
	}
	return &authenticator.Response{User: identity.WithOrigin(account.UserInfo(), token.For.Cluster), Audiences: shared}, true, nil
}

// parse returns nil for a token that does not claim to be a ServiceAccount's of this server.
func (a *Authenticator) parse(raw string, digest Digest) *parsedToken {
	if known, ok := a.verified.Get(digest); ok {
		return known.(*parsedToken)
	}
	signed, err := jwt.ParseSigned(raw)
	if err != nil || len(signed.Headers) != 1 {
		return nil
	}
	token := &parsedToken{keyID: signed.Headers[0].KeyID, unverified: signed}
	if signed.UnsafeClaimsWithoutVerification(&token.claims) != nil || token.For.Cluster.Empty() ||
		(token.Issuer != secretIssuer && !slices.Contains(a.issuers, token.Issuer)) {
		return nil
	}
	return token
}

// verify asks for the key even of a known token, which must die with it.
func (a *Authenticator) verify(ctx context.Context, token *parsedToken, digest Digest) error {
	key, err := a.keys.PublicKey(ctx, token.For.Cluster, token.keyID)
	switch {
	case err != nil:
		return err
	case key == nil:
		return errSignature
	case token.unverified == nil:
		return nil
	case token.unverified.Claims(key) != nil:
		return errSignature
	}
	a.verified.Add(digest, &parsedToken{claims: token.claims, keyID: token.keyID})
	return nil
}
