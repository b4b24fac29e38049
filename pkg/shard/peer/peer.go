// Package peer connects a shard to the others: mutual TLS, a heartbeat that says
// who is up, and typed calls below /internal.
package peer

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"sync"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/klog/v2"
)

const (
	heartbeatInterval = 500 * time.Millisecond
	// heartbeatTimeout is how long requests hang on a shard that has stopped answering.
	heartbeatTimeout = 2500 * time.Millisecond
	redialInterval   = 200 * time.Millisecond
)

// Unavailable is the error for whatever needs a shard that is down.
func Unavailable(shard string) error {
	err := apierrors.NewServiceUnavailable(fmt.Sprintf("shard %s is unavailable; try again", shard))
	err.ErrStatus.Details = &metav1.StatusDetails{RetryAfterSeconds: 1}
	return err
}

// Status is what is known of a shard.
type Status struct {
	// Up is set while the last heartbeat was answered.
	Up bool
	// Err says why it was not. Before the first heartbeat there is neither.
	Err        error
	Workspaces int
}

// Peer is another shard.
type Peer struct {
	Name string
	URL  *url.URL

	keyDigest string
	tls       func() *tls.Config
	stop      context.CancelFunc
	// nudge brings the next heartbeat forward.
	nudge chan struct{}

	mu      sync.Mutex
	status  Status
	link    *Link         // nil while the peer is down
	changed chan struct{} // closed when it goes up or down
}

// Link is the connections to a peer, for as long as it stays up.
type Link struct {
	// Bulk carries users' requests. Calls have connections of their own, so that
	// load cannot delay a heartbeat.
	Bulk  *http.Transport
	calls *http.Transport

	ctx    context.Context
	cancel context.CancelFunc
}

func (p *Peer) newLink(ctx context.Context) *Link {
	transport := func() *http.Transport {
		return &http.Transport{
			DialContext:         (&net.Dialer{Timeout: heartbeatTimeout}).DialContext,
			TLSClientConfig:     p.tls(),
			TLSHandshakeTimeout: heartbeatTimeout,
			ForceAttemptHTTP2:   true,
			DisableCompression:  true,
			MaxIdleConnsPerHost: 64,
			IdleConnTimeout:     time.Minute,
			// Behind a load balancer, this connection's replica may die while the heartbeat's lives.
			HTTP2: &http.HTTP2Config{SendPingTimeout: heartbeatTimeout, PingTimeout: heartbeatTimeout},
		}
	}
	link := &Link{Bulk: transport(), calls: transport()}
	link.ctx, link.cancel = context.WithCancel(ctx)
	context.AfterFunc(link.ctx, func() {
		link.Bulk.CloseIdleConnections()
		link.calls.CloseIdleConnections()
	})
	return link
}

// Bind returns a context that also ends when the peer goes down.
func (l *Link) Bind(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(l.ctx, cancel)
	return ctx, func() {
		stop()
		cancel()
	}
}

// Link returns the connections, or Unavailable at once if the peer is down.
func (p *Peer) Link() (*Link, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.link == nil {
		return nil, Unavailable(p.Name)
	}
	return p.link, nil
}

// Status is the peer's present state.
func (p *Peer) Status() Status {
	status, _ := p.Watch()
	return status
}

// Watch is Status, with a channel that closes when the peer next goes up or down, or has restarted.
func (p *Peer) Watch() (Status, <-chan struct{}) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.status, p.changed
}

// WaitUp reports whether the peer is up, or came up before ctx ended.
func (p *Peer) WaitUp(ctx context.Context) bool {
	for ctx.Err() == nil {
		status, changed := p.Watch()
		if status.Up {
			return true
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
	return false
}

// beat sends heartbeats until ctx ends, and calls notify when the peer has come up.
func (p *Peer) beat(ctx context.Context, link *Link, request func() heartbeatRequest, notify func()) {
	for {
		attempt, cancel := context.WithTimeout(ctx, heartbeatTimeout)
		answer, err := heartbeat.CallURL(attempt, link.calls, p.URL, request())
		cancel()
		if ctx.Err() != nil {
			return
		}
		pause := heartbeatInterval
		if p.record(ctx, Status{Up: err == nil, Err: err, Workspaces: answer.Workspaces}, link) {
			notify()
		}
		if err != nil {
			link.cancel()
			link, pause = p.newLink(ctx), redialInterval
		}
		select {
		case <-ctx.Done():
			return
		case <-p.nudge:
		case <-time.After(pause):
		}
	}
}

func (p *Peer) record(ctx context.Context, status Status, link *Link) (cameUp bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	before := p.status
	if !status.Up {
		status.Workspaces, link = before.Workspaces, nil
	}
	p.status, p.link = status, link
	flipped := status.Up != before.Up || (status.Err == nil) != (before.Err == nil)
	if flipped {
		klog.FromContext(ctx).Info("Shard changed state", "shard", p.Name, "up", status.Up, "cause", status.Err)
		p.wakeWatchers()
	}
	return flipped && status.Up
}

// wakeWatchers needs p.mu held.
func (p *Peer) wakeWatchers() {
	close(p.changed)
	p.changed = make(chan struct{})
}
