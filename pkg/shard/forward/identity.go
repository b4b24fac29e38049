package forward

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"k8s.io/apiserver/pkg/authentication/authenticator"
	"k8s.io/apiserver/pkg/authentication/user"

	"arbor.dev/arbor/pkg/identity"
	"arbor.dev/arbor/pkg/shard/peer"
)

// identityHeader carries the user whom the first shard authenticated. It is
// JSON in base64, so that any name arrives as it is. Past Authenticator, its
// presence marks a request as forwarded.
const identityHeader = "X-Arbor-Identity"

func encodeIdentity(u user.Info) (string, error) {
	data, err := json.Marshal(user.DefaultInfo{Name: u.GetName(), UID: u.GetUID(), Groups: u.GetGroups(), Extra: u.GetExtra()})
	return base64.RawURLEncoding.EncodeToString(data), err
}

func decodeIdentity(header string) (user.Info, error) {
	var u user.DefaultInfo
	data, err := base64.RawURLEncoding.DecodeString(header)
	if err == nil {
		err = json.Unmarshal(data, &u)
	}
	switch {
	case err != nil:
		return nil, fmt.Errorf("the forwarded identity: %w", err)
	case identity.IsShardAdmin(&u):
		return nil, errors.New("a shard's admin cannot be forwarded")
	}
	return &u, nil
}

// Authenticator believes the identity that another shard forwards. From anyone
// else it drops that header, and leaves the request to others. A shard's
// certificate never makes a user, even where one CA signs for both.
func Authenticator(peers *peer.Set, others authenticator.Request) authenticator.Request {
	return authenticator.RequestFunc(func(req *http.Request) (*authenticator.Response, bool, error) {
		if _, claimed := peer.Claim(req); !claimed {
			req.Header.Del(identityHeader)
			return others.AuthenticateRequest(req)
		}
		caller, err := peers.Caller(req)
		if caller == "" || !isForwarded(req) {
			return nil, false, err
		}
		u, err := decodeIdentity(req.Header.Get(identityHeader))
		return &authenticator.Response{User: u}, err == nil, err
	})
}

func isForwarded(req *http.Request) bool {
	_, forwarded := req.Header[identityHeader]
	return forwarded
}
