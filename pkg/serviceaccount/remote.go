package serviceaccount

import (
	"context"
	"errors"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apiserver/pkg/authentication/authenticator"
	"k8s.io/apiserver/pkg/authentication/user"

	"arbor.dev/arbor/pkg/filter"
	"arbor.dev/arbor/pkg/identity"
	"arbor.dev/arbor/pkg/shard/locate"
	"arbor.dev/arbor/pkg/shard/peer"
	"arbor.dev/arbor/pkg/tree"
)

type remoteRequest struct {
	Token     string                  `json:"token"`
	Audiences authenticator.Audiences `json:"audiences,omitempty"`
}

type remoteAnswer struct {
	User      *user.DefaultInfo       `json:"user,omitempty"`
	Audiences authenticator.Audiences `json:"audiences,omitempty"`
	Refusal   string                  `json:"refusal,omitempty"`
}

var authenticateCall = peer.Method[remoteRequest, remoteAnswer]{Name: "authenticate"}

// AcrossShards accepts the tokens of every shard. Only the shard that holds a
// token's workspace has its key and knows whether it still stands, so that one
// is asked, for each request.
func (a *Authenticator) AcrossShards(self string, locator *locate.Locator, peers *peer.Set) authenticator.Token {
	authenticateCall.Serve(peers, a.answer)
	return authenticator.TokenFunc(func(ctx context.Context, raw string) (*authenticator.Response, bool, error) {
		token, _ := a.read(ctx, raw)
		if token == nil {
			return nil, false, nil
		}
		claimed := token.For.Cluster
		if !tree.IsID(claimed) && claimed != tree.Root {
			return a.AuthenticateToken(ctx, raw)
		}
		home, err := locator.Locate(ctx, claimed.Path())
		if err == nil && (home == nil || home.Shard == self) {
			return a.AuthenticateToken(ctx, raw)
		}
		var answer remoteAnswer
		if err == nil {
			audiences, _ := authenticator.AudiencesFrom(ctx)
			answer, err = authenticateCall.Call(ctx, peers, home.Shard, remoteRequest{Token: raw, Audiences: audiences})
		}
		if apierrors.IsServiceUnavailable(err) {
			filter.ReportOutage(ctx, err)
		}
		if err != nil {
			return nil, false, err
		}
		return answer.response(claimed)
	})
}

func (a *Authenticator) answer(ctx context.Context, _ string, request remoteRequest) (remoteAnswer, error) {
	resp, ok, err := a.AuthenticateToken(authenticator.WithAudiences(ctx, request.Audiences), request.Token)
	switch {
	case err != nil:
		return remoteAnswer{Refusal: err.Error()}, nil
	case !ok:
		return remoteAnswer{Refusal: "the token is not one of its shard's"}, nil
	}
	u := resp.User
	return remoteAnswer{User: &user.DefaultInfo{Name: u.GetName(), UID: u.GetUID(), Groups: u.GetGroups(), Extra: u.GetExtra()}, Audiences: resp.Audiences}, nil
}

func (r remoteAnswer) response(claimed logicalcluster.Name) (*authenticator.Response, bool, error) {
	if r.User == nil {
		return nil, false, errors.New(r.Refusal)
	}
	if origin, _ := identity.Origin(r.User); origin != claimed || !identity.IsServiceAccount(r.User) || identity.IsShardAdmin(r.User) {
		return nil, false, errors.New("the token's shard answered with another identity than a ServiceAccount of its workspace")
	}
	return &authenticator.Response{User: r.User, Audiences: r.Audiences}, true, nil
}
