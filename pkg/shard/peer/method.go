package peer

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/klog/v2"
)

const (
	// pathPrefix starts the routes that only shards may use.
	pathPrefix = "/internal/"

	maxRequestBytes     = 4 << 20
	maxOpenRequestBytes = 32 << 10
)

// Method is a call from one shard to another. Its types travel as JSON, and its
// errors as API errors.
type Method[Request, Answer any] struct {
	Name string
	// Open lets anyone make the call: its handler must then authenticate the caller itself.
	Open bool
}

type route struct {
	open  bool
	serve func(ctx context.Context, caller string, body io.Reader) (any, error)
}

// Serve sets the handler, which learns the calling shard's name. Call it before the server starts.
func (m Method[Request, Answer]) Serve(s *Set, handle func(ctx context.Context, caller string, request Request) (Answer, error)) {
	s.routes[pathPrefix+m.Name] = route{open: m.Open, serve: func(ctx context.Context, caller string, body io.Reader) (any, error) {
		var request Request
		if err := json.NewDecoder(body).Decode(&request); err != nil {
			if caller == "" {
				return nil, errNotAShard
			}
			return nil, apierrors.NewBadRequest(err.Error())
		}
		return handle(ctx, caller, request)
	}}
}

// Call calls a shard by name. If that is down, or goes down, the error is Unavailable.
func (m Method[Request, Answer]) Call(ctx context.Context, s *Set, shard string, request Request) (answer Answer, err error) {
	p := s.Get(shard)
	if p == nil {
		return answer, Unavailable(shard)
	}
	link, err := p.Link()
	if err != nil {
		return answer, err
	}
	ctx, release := link.Bind(ctx)
	defer release()
	answer, err = m.CallURL(ctx, link.calls, p.URL, request)
	// A shard that does not know this one yet is as good as down.
	if status := apierrors.APIStatus(nil); err != nil && (!errors.As(err, &status) || apierrors.IsUnauthorized(err)) {
		klog.FromContext(ctx).V(2).Info("Call failed", "shard", shard, "method", m.Name, "err", err)
		return answer, Unavailable(shard)
	}
	return answer, err
}

// CallURL makes the call over a transport of the caller's, and passes any error on as it is.
func (m Method[Request, Answer]) CallURL(ctx context.Context, transport http.RoundTripper, base *url.URL, request Request) (answer Answer, err error) {
	body, err := json.Marshal(request)
	if err != nil {
		return answer, err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, base.JoinPath(pathPrefix, m.Name).String(), bytes.NewReader(body))
	if err != nil {
		return answer, err
	}
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return answer, err
	}
	defer func() { _ = resp.Body.Close() }()
	if resp.StatusCode == http.StatusOK {
		err = json.NewDecoder(resp.Body).Decode(&answer)
		return answer, err
	}
	var status metav1.Status
	if json.NewDecoder(resp.Body).Decode(&status) != nil || status.Code == 0 {
		return answer, fmt.Errorf("%s answered %s", base, resp.Status)
	}
	return answer, &apierrors.StatusError{ErrStatus: status}
}
