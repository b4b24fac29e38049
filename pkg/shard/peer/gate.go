package peer

import (
	"context"
	"encoding/json"
	"net/http"
	"strings"

	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"arbor.dev/arbor/pkg/filter"
	"arbor.dev/arbor/pkg/shard/credential"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

var errNotAShard = apierrors.NewUnauthorized("only the shards of this installation may call this route")

// Caller returns the name of the shard that sent a request, or "". A shard is
// known by the key that TLS has proved it to hold: that key's digest must be in
// its Shard object, so removing the object revokes it everywhere.
func (s *Set) Caller(req *http.Request) (string, error) {
	name, claimed := Claim(req)
	if !claimed {
		return "", nil
	}
	ctx, digest := req.Context(), credential.Digest(req.TLS.PeerCertificates[0].RawSubjectPublicKeyInfo)
	// A refusal tells a shard that it was removed, so it must not rest on a replica's lag.
	for _, catchUp := range []func(context.Context) error{s.feed.Fresh, s.feed.Sync} {
		if err := catchUp(ctx); err != nil {
			return "", err
		}
		member, err := s.fleet.Get(ctx, name)
		if err != nil {
			return "", err
		}
		if member != nil && member.Annotations[corev1alpha1.ShardKeyAnnotationKey] == digest {
			return name, nil
		}
	}
	return "", nil
}

// Claim returns the shard that a request's client certificate names. Only Caller checks that.
func Claim(req *http.Request) (shard string, claimed bool) {
	if req.TLS == nil || len(req.TLS.PeerCertificates) == 0 {
		return "", false
	}
	return strings.CutPrefix(req.TLS.PeerCertificates[0].Subject.CommonName, credential.NamePrefix)
}

// WithCalls serves the calls of other shards, and passes all else on. Calls end when stopping does.
func (s *Set) WithCalls(stopping context.Context, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if !strings.HasPrefix(req.URL.Path, pathPrefix) {
			next.ServeHTTP(w, req)
			return
		}
		ctx, cancel := context.WithCancel(req.Context())
		defer cancel()
		defer context.AfterFunc(stopping, cancel)()

		answer, err := s.serve(w, req.WithContext(ctx))
		if stopping.Err() != nil {
			err = Unavailable(s.fleet.Self)
		}
		if err != nil {
			filter.Refuse(w, req, err)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(answer) // the caller notices a cut answer
	})
}

func (s *Set) serve(w http.ResponseWriter, req *http.Request) (any, error) {
	caller, err := s.Caller(req)
	if err != nil {
		return nil, Unavailable(s.fleet.Self)
	}
	route, known := s.routes[req.URL.Path]
	switch {
	case caller == "" && !route.open:
		return nil, errNotAShard
	case !known:
		return nil, filter.NotFound("shard " + s.fleet.Self + " does not know the call " + req.URL.Path)
	}
	if p := s.Get(caller); p != nil && !p.Status().Up {
		select {
		case p.nudge <- struct{}{}:
		default:
		}
	}
	limit := int64(maxRequestBytes)
	if caller == "" {
		limit = maxOpenRequestBytes
	}
	return route.serve(req.Context(), caller, http.MaxBytesReader(w, req.Body, limit))
}
