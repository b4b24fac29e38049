package filter

import (
	"context"
	"net/http"
	"sync/atomic"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/pkg/address"
	"arbor.dev/arbor/pkg/feed"
)

type outageKey struct{}

// WithOutages lets an authenticator further on call ReportOutage.
func WithOutages(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		next.ServeHTTP(w, req.WithContext(context.WithValue(req.Context(), outageKey{}, new(atomic.Pointer[error]))))
	})
}

// ReportOutage says that credentials could not be checked, which is not to say
// that they are bad. The client gets err instead of a 401.
func ReportOutage(ctx context.Context, err error) {
	if outage, ok := ctx.Value(outageKey{}).(*atomic.Pointer[error]); ok {
		outage.Store(&err)
	}
}

// UnlessOutage wraps the handler of failed authentication.
func UnlessOutage(unauthorized http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if outage, ok := req.Context().Value(outageKey{}).(*atomic.Pointer[error]); ok && outage.Load() != nil {
			Refuse(w, req, *outage.Load())
			return
		}
		unauthorized.ServeHTTP(w, req)
	})
}

// WithFreshFeed holds requests back while the feed may have missed what other
// replicas wrote, so that nothing is decided on a stale cache.
func WithFreshFeed(next http.Handler, changes *feed.Feed) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if address.RouteOf(req.URL.Path) == address.Workspace && changes.Fresh(req.Context()) != nil {
			err := apierrors.NewServiceUnavailable("the shard cannot reach its etcd; try again")
			err.ErrStatus.Details = &metav1.StatusDetails{RetryAfterSeconds: 1}
			Refuse(w, req, err)
			return
		}
		next.ServeHTTP(w, req)
	})
}
