package provisioner

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"k8s.io/client-go/kubernetes"
	"k8s.io/client-go/metadata"
	"k8s.io/client-go/rest"
	"k8s.io/klog/v2"

	"arbor.dev/arbor/pkg/agent/rpc"
	"arbor.dev/arbor/pkg/provisioner/authority"
	"arbor.dev/arbor/pkg/provisioner/ledger"
	"arbor.dev/arbor/pkg/provisioner/placement"
	"arbor.dev/arbor/pkg/provisioner/release"
)

const (
	requestTimeout = 30 * time.Second
	healthInterval = 2 * time.Second
	// healthFailures in a row make an outage, which is written to every Environment.
	healthFailures = 3
)

// errUnavailable wraps the reason why the compute cluster cannot be used at all.
var errUnavailable = errors.New("the compute cluster is unavailable")

// compute is the compute cluster, for one term.
type compute struct {
	options  *options
	kube     kubernetes.Interface
	metadata metadata.Interface
	releases *release.Manager
	placer   *placement.Placer
	cache    *computeCache

	// These are set before outage first is nil. There is no authority if cert-manager issues.
	ledger    *ledger.Ledger
	authority *authority.Authority

	outage atomic.Pointer[error]
}

// termTransport refuses requests after the term, for the sake of Helm, which takes no context.
type termTransport struct {
	term context.Context
	next http.RoundTripper
}

func (t termTransport) RoundTrip(request *http.Request) (*http.Response, error) {
	if err := t.term.Err(); err != nil {
		return nil, err
	}
	return t.next.RoundTrip(request)
}

func newCompute(term context.Context, o *options, config *rest.Config, cache *computeCache) (*compute, error) {
	transport, err := rest.TransportFor(config)
	if err != nil {
		return nil, err
	}
	httpClient := &http.Client{Transport: termTransport{term, transport}, Timeout: requestTimeout}
	c := &compute{options: o, cache: cache}
	c.outage.Store(&errUnavailable)
	if c.kube, err = kubernetes.NewForConfigAndClient(config, httpClient); err != nil {
		return nil, err
	}
	if c.metadata, err = metadata.NewForConfigAndClient(config, httpClient); err != nil {
		return nil, err
	}
	server, _, err := rest.DefaultServerUrlFor(config)
	if err != nil {
		return nil, err
	}
	c.placer = placement.New(o.placement, c.kube.CoreV1().Namespaces())
	c.releases, err = release.NewManager(server.String(), httpClient, c.kube.CoreV1())
	return c, err
}

// available returns nil if the ledger and the cache are loaded and the cluster answers.
func (c *compute) available() error {
	if outage := c.outage.Load(); outage != nil {
		return *outage
	}
	return nil
}

// monitor keeps available current. It calls changed with its first finding, and with each new one.
func (c *compute) monitor(ctx context.Context, changed func()) {
	check, failures := c.load, 0
	for {
		err := check(ctx)
		switch {
		case ctx.Err() != nil:
			return
		case err == nil:
			check, failures = c.ping, 0
			if c.outage.Swap(nil) != nil {
				klog.InfoS("The compute cluster is available")
				changed()
			}
		default:
			klog.ErrorS(err, "Cannot use the compute cluster")
			if failures++; failures == healthFailures {
				c.outage.Store(new(fmt.Errorf("%w: %w", errUnavailable, err)))
				changed()
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(healthInterval):
		}
	}
}

func (c *compute) ping(ctx context.Context) error {
	return c.kube.Discovery().RESTClient().Get().AbsPath("/version").Do(ctx).Error()
}

func (c *compute) load(ctx context.Context) (err error) {
	core := c.kube.CoreV1()
	if c.ledger, err = ledger.Load(ctx, core.ConfigMaps(c.options.namespace)); err != nil {
		return err
	}
	if c.options.issuer == nil {
		if c.authority, err = authority.Load(ctx, core.Secrets(c.options.namespace), c.options.certLifetime); err != nil {
			return err
		}
	}
	return c.cache.waitForSync(ctx)
}

// issue returns new credentials for an Environment, or nil if that is cert-manager's job.
func (c *compute) issue(entry ledger.Entry) (*rpc.Credentials, error) {
	if c.authority == nil {
		return nil, nil
	}
	credentials, err := c.authority.Issue(c.options.dnsNames(entry))
	return &credentials, err
}
