package webhook

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"sync"
	"time"

	"k8s.io/utils/lru"
)

const (
	// MaxResponseBytes bounds an answer. It has room for the largest object, also as a patch in base64.
	MaxResponseBytes = 5 << 20

	maxHeaderBytes   = 64 << 10
	maxTransports    = 256
	maxIdlePerHost   = 16
	idleTimeout      = 30 * time.Second
	handshakeTimeout = 10 * time.Second
	// callTimeout holds for a caller that sets no deadline of its own.
	callTimeout = time.Minute
)

var (
	errRedirect = errors.New("the webhook answered with a redirect, which is not followed; register its final URL")
	errTooLarge = fmt.Errorf("the webhook's answer is larger than %d MiB", MaxResponseBytes>>20)
)

// Clients hands out HTTP clients for tenants' webhooks. They dial through the
// guard, use no proxy, follow no redirect and present no credentials. Having
// nothing of a tenant's in them, they are shared between workspaces.
type Clients struct {
	guard *Guard

	mu     sync.Mutex
	recent *lru.Cache // of *http.Client by clientKey
}

type clientKey struct {
	host     string
	caBundle [sha256.Size]byte
}

// NewClients makes a bounded cache of clients.
func NewClients(guard *Guard) *Clients {
	return &Clients{guard: guard, recent: lru.NewWithEvictionFunc(maxTransports, func(_ lru.Key, client any) {
		client.(*http.Client).CloseIdleConnections()
	})}
}

// For returns a client for an https URL that trusts the PEM certificates in
// caBundle, or the system's roots if that is empty. Ask for each call, and do not
// keep the client: the cache is what bounds the connections.
func (c *Clients) For(rawURL string, caBundle []byte) (*http.Client, error) {
	u, err := url.Parse(rawURL)
	if err != nil || u.Scheme != "https" || u.Host == "" {
		return nil, fmt.Errorf("webhook URL %q is not of the form https://host[:port][/path]", rawURL)
	}
	key := clientKey{host: u.Host, caBundle: sha256.Sum256(caBundle)}
	if client, ok := c.recent.Get(key); ok {
		return client.(*http.Client), nil
	}
	client, err := c.newClient(caBundle)
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if first, ok := c.recent.Get(key); ok {
		return first.(*http.Client), nil
	}
	c.recent.Add(key, client)
	return client, nil
}

// Close closes the idle connections.
func (c *Clients) Close() { c.recent.Clear() }

func (c *Clients) newClient(caBundle []byte) (*http.Client, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if len(caBundle) > 0 {
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(caBundle) {
			return nil, errors.New("the webhook's caBundle holds no PEM certificate")
		}
	}
	return &http.Client{
		Timeout:       callTimeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return errRedirect },
		// With a dialer of its own a transport speaks HTTP/1.1, which spreads calls
		// over a webhook's replicas.
		Transport: boundedTransport{&http.Transport{
			DialContext:            c.guard.DialContext,
			TLSClientConfig:        config,
			TLSHandshakeTimeout:    handshakeTimeout,
			MaxIdleConnsPerHost:    maxIdlePerHost,
			IdleConnTimeout:        idleTimeout,
			MaxResponseHeaderBytes: maxHeaderBytes,
			DisableCompression:     true,
		}},
	}, nil
}

type boundedTransport struct{ *http.Transport }

func (t boundedTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	resp, err := t.Transport.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	if resp.ContentLength > MaxResponseBytes {
		return nil, errors.Join(errTooLarge, resp.Body.Close())
	}
	resp.Body = boundedBody{http.MaxBytesReader(nil, resp.Body, MaxResponseBytes)}
	return resp, nil
}

type boundedBody struct{ io.ReadCloser }

func (b boundedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if limit := (*http.MaxBytesError)(nil); errors.As(err, &limit) {
		err = errTooLarge
	}
	return n, err
}
