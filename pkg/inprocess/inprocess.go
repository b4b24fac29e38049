// Package inprocess lets the server make a request of itself as a given user,
// with no token to leak and no socket.
package inprocess

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"runtime/debug"

	"k8s.io/apiserver/pkg/authentication/user"
	"k8s.io/apiserver/pkg/endpoints/request"
	"k8s.io/client-go/rest"
	"k8s.io/klog/v2"
)

// Config is for Kubernetes clients whose requests go to the handler as the user.
// Its host has no path, and it has no rate limit.
func Config(handler http.Handler, u user.Info) *rest.Config {
	return &rest.Config{
		Host:           "http://in-process.invalid",
		Transport:      Transport{Handler: handler, User: u},
		UserAgent:      "arbor",
		QPS:            -1,
		WarningHandler: rest.NoWarnings{},
	}
}

// Transport hands each request to a handler, and streams its answer. The handler's
// context ends with the caller's but has none of its values, so the cluster and
// the rights of one request never carry over into another.
type Transport struct {
	Handler http.Handler
	User    user.Info
}

// RoundTrip implements http.RoundTripper.
func (t Transport) RoundTrip(req *http.Request) (*http.Response, error) {
	ctx, cancel := context.WithCancel(valueless{req.Context()})
	served := req.Clone(request.WithUser(ctx, t.User))
	served.URL.Scheme, served.URL.Host = "", ""
	served.RequestURI = served.URL.RequestURI()
	if served.Body == nil {
		served.Body = http.NoBody
	}

	body, sink := io.Pipe()
	// A handler that is stuck in a write would not see its context end.
	context.AfterFunc(ctx, func() { _ = sink.CloseWithError(ctx.Err()) })
	w := &writer{header: http.Header{}, sink: sink, head: make(chan *http.Response, 1)}
	go func() {
		defer cancel()
		t.serve(w, served)
	}()

	select {
	case resp := <-w.head:
		resp.Request, resp.Body = req, responseBody{body, cancel}
		return resp, nil
	case <-req.Context().Done():
		return nil, req.Context().Err()
	}
}

func (t Transport) serve(w *writer, req *http.Request) {
	defer func() {
		code, err := http.StatusOK, error(nil)
		if cause := recover(); cause != nil {
			code, err = http.StatusInternalServerError, fmt.Errorf("%s %s was aborted: %v", req.Method, req.URL.Path, cause)
			if cause != http.ErrAbortHandler {
				klog.Background().Error(err, "A handler panicked", "stack", string(debug.Stack()))
			}
		}
		w.WriteHeader(code)
		_ = w.sink.CloseWithError(err)
		_ = req.Body.Close()
	}()
	t.Handler.ServeHTTP(w, req)
}

type valueless struct{ context.Context }

func (valueless) Value(any) any { return nil }

// responseBody ends the request when its reader has had enough.
type responseBody struct {
	*io.PipeReader
	cancel context.CancelFunc
}

func (b responseBody) Close() error {
	b.cancel()
	return b.PipeReader.Close()
}

type writer struct {
	header http.Header
	sink   *io.PipeWriter
	head   chan *http.Response
	sent   bool
}

func (w *writer) Header() http.Header { return w.header }

func (w *writer) WriteHeader(code int) {
	if w.sent || code < http.StatusOK {
		return
	}
	w.sent = true
	w.head <- &http.Response{
		StatusCode: code, Status: fmt.Sprintf("%d %s", code, http.StatusText(code)),
		Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
		Header: w.header.Clone(), ContentLength: -1,
	}
}

func (w *writer) Write(data []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	return w.sink.Write(data)
}

func (w *writer) Flush() { w.WriteHeader(http.StatusOK) }

// CloseNotify never fires; the context tells. Upstream's wrappers pass Flush on
// only if this method is there too.
func (*writer) CloseNotify() <-chan bool { return nil }
