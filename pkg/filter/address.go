// Package filter holds the HTTP filters that give a request its workspace and
// its identity there.
package filter

import (
	"net/http"
	"net/url"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"k8s.io/apiserver/pkg/endpoints/handlers/responsewriters"

	"arbor.dev/arbor/pkg/address"
)

var statusVersion = schema.GroupVersion{Version: "v1"}

var statusCodecs = func() runtime.NegotiatedSerializer {
	scheme := runtime.NewScheme()
	metav1.AddToGroupVersion(scheme, statusVersion)
	return serializer.NewCodecFactory(scheme)
}()

// Refuse answers a request with the Status of an error.
func Refuse(w http.ResponseWriter, req *http.Request, err error) {
	responsewriters.ErrorNegotiated(err, statusCodecs, statusVersion, w, req)
}

// NotFound is the error for a URL at which nothing is served.
func NotFound(message string) error {
	return &apierrors.StatusError{ErrStatus: metav1.Status{
		Status: metav1.StatusFailure, Code: http.StatusNotFound, Reason: metav1.StatusReasonNotFound, Message: message,
	}}
}

// WithAddress moves the address from the URL into the context, so that what
// follows sees a plain Kubernetes request.
func WithAddress(next http.Handler, services address.Services) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		addr, rest, err := address.Parse(req.URL.EscapedPath(), services)
		stripped := *req.URL
		if err == nil {
			stripped.RawPath = rest
			stripped.Path, err = url.PathUnescape(rest)
		}
		if err != nil {
			Refuse(w, req, apierrors.NewBadRequest(err.Error()))
			return
		}
		req = req.WithContext(address.With(req.Context(), addr))
		req.URL = &stripped
		next.ServeHTTP(w, req)
	})
}
