package authn

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"k8s.io/apiserver/pkg/authentication/authenticator"
	"k8s.io/apiserver/pkg/authentication/user"
)

const (
	// systemPrefix starts the names of users and groups that mean something to the server itself.
	systemPrefix = "system:"

	// reservedExtraPrefix starts the extras with which the server ties an identity to a workspace.
	// Of the outside sources only JWTs can have extras chosen for them.
	reservedExtraPrefix = "authentication.kcp.io/"
)

// markAuthenticated adds system:authenticated to a successful result. It leaves its argument
// alone, which other requests may share.
func markAuthenticated(resp *authenticator.Response, ok bool, err error) (*authenticator.Response, bool, error) {
	if !ok || err != nil {
		return nil, false, err
	}
	groups := resp.User.GetGroups()
	if resp.User.GetName() == user.Anonymous || slices.Contains(groups, user.AllAuthenticated) || slices.Contains(groups, user.AllUnauthenticated) {
		return resp, true, nil
	}
	return &authenticator.Response{Audiences: resp.Audiences, User: &user.DefaultInfo{
		Name:   resp.User.GetName(),
		UID:    resp.User.GetUID(),
		Groups: slices.Concat(groups, []string{user.AllAuthenticated}),
		Extra:  resp.User.GetExtra(),
	}}, true, nil
}

// unprivileged keeps an issuer, where users often choose their own names and groups, from
// producing an admin, a ServiceAccount or anyone else whom the server itself vouches for.
func unprivileged(issuer authenticator.Token) authenticator.Token {
	return authenticator.TokenFunc(func(ctx context.Context, token string) (*authenticator.Response, bool, error) {
		resp, ok, err := issuer.AuthenticateToken(ctx, token)
		if !ok || err != nil {
			return nil, false, err
		}
		name := resp.User.GetName()
		if isSystemName(name) || name == kcpAdmin.Name || name == shardAdmin.Name {
			return nil, false, fmt.Errorf("the user name %q is reserved and cannot come from a JWT issuer; give the issuer a user name prefix", name)
		}
		extra := maps.Clone(resp.User.GetExtra())
		maps.DeleteFunc(extra, func(key string, _ []string) bool { return isReservedExtra(key) })
		return &authenticator.Response{Audiences: resp.Audiences, User: &user.DefaultInfo{
			Name:   name,
			UID:    resp.User.GetUID(),
			Groups: slices.DeleteFunc(slices.Clone(resp.User.GetGroups()), isSystemName),
			Extra:  extra,
		}}, true, nil
	})
}

func isSystemName(name string) bool {
	return strings.HasPrefix(name, systemPrefix)
}

func isReservedExtra(key string) bool {
	return strings.HasPrefix(key, reservedExtraPrefix)
}
