package filter

import (
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"k8s.io/apiserver/pkg/endpoints/request"
	"k8s.io/apiserver/pkg/endpoints/responsewriter"
)

// stallPiece is what a client must take within the timeout.
const stallPiece = 32 << 10

// WithStallTimeout ends a watch whose client takes nothing for so long. No other
// timeout does, since none interrupts a write.
func WithStallTimeout(next http.Handler, timeout time.Duration) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if info, ok := request.RequestInfoFrom(req.Context()); !ok || info.Verb != "watch" {
			next.ServeHTTP(w, req)
			return
		}
		guarded := &stallGuard{ResponseWriter: w, timeout: timeout}
		guarded.timer = time.AfterFunc(timeout, guarded.interrupt)
		guarded.timer.Stop()
		defer guarded.close()
		next.ServeHTTP(responsewriter.WrapForHTTP1Or2(guarded), req)
	})
}

type stallGuard struct {
	http.ResponseWriter
	timeout time.Duration
	timer   *time.Timer

	mu     sync.Mutex
	closed bool
}

func (g *stallGuard) Unwrap() http.ResponseWriter { return g.ResponseWriter }

func (g *stallGuard) Write(p []byte) (written int, err error) {
	defer g.timer.Stop()
	for piece := range slices.Chunk(p, stallPiece) {
		g.timer.Reset(g.timeout)
		n, err := g.ResponseWriter.Write(piece)
		if written += n; err != nil {
			return written, err
		}
	}
	return written, nil
}

func (g *stallGuard) Flush() {
	g.timer.Reset(g.timeout)
	defer g.timer.Stop()
	// A failure shows in the next write, or ends the request's context.
	_ = http.NewResponseController(g.ResponseWriter).Flush()
}

func (g *stallGuard) interrupt() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.closed {
		_ = http.NewResponseController(g.ResponseWriter).SetWriteDeadline(time.Unix(1, 0))
	}
}

// close keeps a late timer away from a response that is no longer the handler's.
func (g *stallGuard) close() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.closed = true
}

// CloseStalled closes connections on which a write has been blocked for so long. On
// such a connection HTTP/2 cannot even end a stream, and a WebSocket has no handler to end it.
func CloseStalled(listener net.Listener, timeout time.Duration) net.Listener {
	return stallListener{listener, timeout}
}

type stallListener struct {
	net.Listener
	timeout time.Duration
}

func (l stallListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	timer := time.AfterFunc(l.timeout, func() { _ = conn.Close() })
	timer.Stop()
	return &stallConn{conn, l.timeout, timer}, nil
}

// stallConn lies below TLS, which writes one small record at a time.
type stallConn struct {
	net.Conn
	timeout time.Duration
	timer   *time.Timer
}

func (c *stallConn) Write(p []byte) (int, error) {
	c.timer.Reset(c.timeout)
	defer c.timer.Stop()
	return c.Conn.Write(p)
}
