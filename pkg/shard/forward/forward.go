// Package forward passes a request on to the shard that holds its workspace.
// The first shard only authenticates; impersonation, authorization and auditing
// happen at the owner. A request is forwarded once at most.
package forward

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime/schema"
	auditapi "k8s.io/apiserver/pkg/apis/audit"
	"k8s.io/apiserver/pkg/audit"
	"k8s.io/apiserver/pkg/endpoints/request"
	"k8s.io/klog/v2"

	"arbor.dev/arbor/pkg/address"
	"arbor.dev/arbor/pkg/filter"
	"arbor.dev/arbor/pkg/identity"
	"arbor.dev/arbor/pkg/shard/locate"
	"arbor.dev/arbor/pkg/shard/peer"
	"arbor.dev/arbor/pkg/tree"
)

var (
	errMoved    = errors.New("the workspace is not on that shard")
	errDisowned = errors.New("that shard does not accept this one")
)

// Forwarder forwards requests for workspaces that are not in the local tree.
type Forwarder struct {
	Self    string
	Tree    *tree.Tree
	Locator *locate.Locator
	Peers   *peer.Set
}

// maxKeptBody bounds the bodies that are held in memory for a second try. Nobody
// has been authorized yet, so larger ones are passed on as they come.
const maxKeptBody = 64 << 10

type retriedKey struct{}

// Wrap serves local requests with next. If a workspace turns out to have gone
// from its shard, the request is served once more with again, which leads back here.
func (f *Forwarder) Wrap(next, again http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		addr := address.From(req.Context())
		if f.staysHere(addr, req) {
			next.ServeHTTP(w, req)
			return
		}
		if isForwarded(req) {
			w.WriteHeader(http.StatusMisdirectedRequest)
			return
		}
		cluster, err := f.Locator.Locate(req.Context(), addr.Target)
		switch {
		case err != nil:
			filter.Refuse(w, req, err)
		case cluster == nil:
			next.ServeHTTP(w, req)
		case cluster.Shard == f.Self:
			// The path began with the ID of a cluster on another shard.
			addr.Target = cluster.Name.Path()
			next.ServeHTTP(w, req.WithContext(address.With(req.Context(), addr)))
		default:
			f.forward(w, req, cluster, again)
		}
	})
}

func (f *Forwarder) staysHere(addr address.Address, req *http.Request) bool {
	return addr.Service != "" || addr.Target.Empty() || addr.Target == logicalcluster.Wildcard ||
		address.RouteOf(req.URL.Path) != address.Workspace ||
		tree.IsSystem(logicalcluster.Name(addr.Target.String())) || f.Tree.Resolve(addr.Target) != nil
}

func (f *Forwarder) forward(w http.ResponseWriter, req *http.Request, cluster *tree.Cluster, again http.Handler) {
	ctx := req.Context()
	body, err := keepBody(req)
	if err == nil {
		err = f.proxy(w, withBody(ctx, req, body), cluster)
	}
	if errors.Is(err, errMoved) {
		if f.Locator.Forget(cluster); body != nil && ctx.Value(retriedKey{}) == nil {
			again.ServeHTTP(w, withBody(context.WithValue(ctx, retriedKey{}, true), req, body))
			return
		}
	}
	if status := apierrors.APIStatus(nil); errors.As(err, &status) {
		filter.Refuse(w, req, err)
	} else if err != nil {
		klog.FromContext(ctx).V(2).Info("Forwarding failed", "shard", cluster.Shard, "err", err)
		filter.Refuse(w, req, peer.Unavailable(cluster.Shard))
	}
}

// keepBody reads a small body, and returns nil for one that it leaves in the request.
func keepBody(req *http.Request) ([]byte, error) {
	if req.ContentLength < 0 || req.ContentLength > maxKeptBody {
		return nil, nil
	}
	body := make([]byte, req.ContentLength)
	if _, err := io.ReadFull(req.Body, body); err != nil {
		return nil, apierrors.NewBadRequest("reading the request's body: " + err.Error())
	}
	return body, nil
}

func withBody(ctx context.Context, req *http.Request, body []byte) *http.Request {
	req = req.WithContext(ctx)
	if body != nil {
		req.Body = io.NopCloser(bytes.NewReader(body))
	}
	return req
}

// proxy has written nothing if it returns an error.
func (f *Forwarder) proxy(w http.ResponseWriter, req *http.Request, cluster *tree.Cluster) (failure error) {
	u, _ := request.UserFrom(req.Context())
	if identity.IsShardAdmin(u) {
		return apierrors.NewForbidden(schema.GroupResource{Resource: "workspaces"}, cluster.Path.String(),
			fmt.Errorf("it is on shard %s, and system:masters holds on shard %s only", cluster.Shard, f.Self))
	}
	who, err := encodeIdentity(u)
	if err != nil {
		return err
	}
	owner := f.Peers.Get(cluster.Shard)
	if owner == nil {
		return errMoved
	}
	link, err := owner.Link()
	if err != nil {
		return err
	}
	ctx, release := link.Bind(req.Context())
	defer release()
	if signal := request.ServerShutdownSignalFrom(ctx); signal != nil {
		go func() {
			select {
			case <-signal.ShuttingDown():
				release()
			case <-ctx.Done():
			}
		}()
	}

	proxy := httputil.ReverseProxy{
		Transport:  link.Bulk,
		BufferPool: buffers,
		ErrorLog:   quiet,
		Rewrite: func(r *httputil.ProxyRequest) {
			r.Out.URL, r.Out.Host = destination(owner.URL, cluster, req), ""
			r.Out.Header["X-Forwarded-For"] = req.Header["X-Forwarded-For"]
			r.SetXForwarded()
			r.Out.Header.Set(identityHeader, who)
			r.Out.Header.Set(auditapi.HeaderAuditID, audit.GetAuditIDTruncated(ctx))
		},
		ModifyResponse: func(resp *http.Response) error {
			switch resp.StatusCode {
			case http.StatusMisdirectedRequest:
				return errMoved
			case http.StatusUnauthorized:
				return errDisowned
			}
			// The owner's headers take the place of those that this shard's filters have set.
			for name := range resp.Header {
				w.Header().Del(name)
			}
			return nil
		},
		ErrorHandler: func(_ http.ResponseWriter, _ *http.Request, err error) { failure = err },
	}
	if isWatch(req) {
		// A watch that is cut off ends as watches do, and its client resumes.
		defer func() {
			if r := recover(); r != nil && r != http.ErrAbortHandler { //nolint:errorlint // The value is not wrapped.
				panic(r)
			}
		}()
	}
	proxy.ServeHTTP(w, req.WithContext(ctx))
	return failure
}

func isWatch(req *http.Request) bool {
	info, ok := request.RequestInfoFrom(req.Context())
	return ok && info.Verb == "watch"
}

// destination names the workspace by its path unless the client gave an ID: a
// path may have come to mean a new workspace, and an ID never does.
func destination(base *url.URL, cluster *tree.Cluster, req *http.Request) *url.URL {
	target := cluster.Path
	if given := address.From(req.Context()).Target; given == cluster.Name.Path() {
		target = given
	}
	prefix := strings.TrimSuffix(base.Path, "/") + target.RequestPath()
	return &url.URL{Scheme: base.Scheme, Host: base.Host, Path: prefix + req.URL.Path, RawPath: prefix + req.URL.EscapedPath(), RawQuery: req.URL.RawQuery}
}

var quiet = log.New(io.Discard, "", 0)

// An open watch holds its buffer, so that is small.
const bufferBytes = 8 << 10

type bufferPool struct{ pool sync.Pool }

var buffers = &bufferPool{pool: sync.Pool{New: func() any { return new([bufferBytes]byte) }}}

func (p *bufferPool) Get() []byte  { return p.pool.Get().(*[bufferBytes]byte)[:] }
func (p *bufferPool) Put(b []byte) { p.pool.Put((*[bufferBytes]byte)(b)) }
