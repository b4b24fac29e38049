package filter

import (
	"context"
	"net/http"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apiserver/pkg/authentication/user"
	"k8s.io/apiserver/pkg/authorization/authorizer"
	"k8s.io/apiserver/pkg/endpoints/filters/impersonation"
	"k8s.io/apiserver/pkg/endpoints/request"

	"arbor.dev/arbor/pkg/identity"
	"arbor.dev/arbor/staging/multicluster"
)

type callerKey struct{}

// WithImpersonation is Kubernetes' impersonation, with the result confined to
// the workspace that allowed it. It builds on the older filter: the constrained
// one caches grants without their cluster.
func WithImpersonation(next http.Handler, a authorizer.Authorizer) http.Handler {
	confine := http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		ctx := req.Context()
		caller, _ := ctx.Value(callerKey{}).(user.Info)
		wanted, _ := request.UserFrom(ctx)
		if caller == nil {
			next.ServeHTTP(w, req)
			return
		}
		cluster, _ := multicluster.ClusterFrom(ctx)
		granted, err := identity.Impersonate(caller, wanted, cluster)
		if err != nil {
			Refuse(w, req, apierrors.NewForbidden(schema.GroupResource{Resource: "users"}, wanted.GetName(), err))
			return
		}
		next.ServeHTTP(w, req.WithContext(request.WithUser(ctx, granted)))
	})
	impersonate := impersonation.WithImpersonation(confine, a, statusCodecs)
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if caller, ok := request.UserFrom(req.Context()); ok && Impersonates(req) {
			req = req.WithContext(context.WithValue(req.Context(), callerKey{}, caller))
		}
		impersonate.ServeHTTP(w, req)
	})
}

// Impersonates reports whether a request that has yet to pass WithImpersonation
// asks to act as somebody else.
func Impersonates(req *http.Request) bool { return req.Header.Get("Impersonate-User") != "" }
