package framework

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"net/http"
	"strings"
	"testing"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/rest"
)

// Request is an HTTP request that no client library has tidied.
type Request struct {
	// Method defaults to GET.
	Method string
	// Path, with its query, is sent as it is: neither cleaned nor escaped.
	Path string
	Body string
	// Header's Content-Type defaults to JSON if there is a body.
	Header http.Header
}

// Response is the whole answer to a Request.
type Response struct {
	Code   int
	Header http.Header
	Body   string
}

// Do sends req, once, to the host and with the credentials of config. It follows no redirect.
func Do(t testing.TB, config *rest.Config, req Request) Response {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), Timeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, req.Method, config.Host, strings.NewReader(req.Body))
	NoError(t, err, "build a request")
	path, query, _ := strings.Cut(req.Path, "?")
	request.URL.Opaque, request.URL.RawQuery = request.URL.EscapedPath()+path, query
	if req.Body != "" {
		request.Header.Set("Content-Type", "application/json")
	}
	maps.Copy(request.Header, req.Header)

	transport, err := rest.TransportFor(config)
	NoError(t, err, "build a transport")
	resp, err := transport.RoundTrip(request)
	NoError(t, err, "%s %s", request.Method, req.Path)
	body, err := io.ReadAll(resp.Body)
	NoError(t, errors.Join(err, resp.Body.Close()), "read the answer to %s %s", request.Method, req.Path)
	return Response{Code: resp.StatusCode, Header: resp.Header, Body: string(body)}
}

// WantCode ends the test unless the response has the HTTP code.
func (r Response) WantCode(t testing.TB, code int) Response {
	t.Helper()
	if r.Code != code {
		t.Fatalf("want code %d, got %d: %.2000s", code, r.Code, r.Body)
	}
	return r
}

// WantStatus ends the test unless the response has the HTTP code, and its body is a Kubernetes Status with that code
// whose message has every fragment.
func (r Response) WantStatus(t testing.TB, code int, fragments ...string) metav1.Status {
	t.Helper()
	var status metav1.Status
	r.WantCode(t, code).Decode(t, &status)
	if status.Kind != "Status" {
		t.Fatalf("want a Status, got: %.2000s", r.Body)
	}
	WantStatus(t, &apierrors.StatusError{ErrStatus: status}, code, fragments...)
	return status
}

// Decode reads the body as JSON.
func (r Response) Decode(t testing.TB, into any) {
	t.Helper()
	NoError(t, json.Unmarshal([]byte(r.Body), into), "decode the answer %d %.2000q", r.Code, r.Body)
}
