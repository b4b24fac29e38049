// Package client is a typed client for Arbor's own kinds that can reach any
// workspace of a server over one connection.
//
// A [Client] is made from the address of a shard, of a workspace or of a virtual
// workspace, and [Client.Cluster] picks the workspace for each call. For
// Kubernetes' kinds and custom resources, give client-go the result of [ConfigFor].
package client

import (
	"cmp"
	"fmt"
	"net/http"

	"github.com/kcp-dev/logicalcluster/v3"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	utilruntime "k8s.io/apimachinery/pkg/util/runtime"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/util/flowcontrol"

	apisv1alpha1 "arbor.dev/arbor/sdk/apis/apis/v1alpha1"
	apisv1alpha2 "arbor.dev/arbor/sdk/apis/apis/v1alpha2"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	environmentsv1alpha1 "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
	topologyv1alpha1 "arbor.dev/arbor/sdk/apis/topology/v1alpha1"
)

var (
	scheme     = newScheme()
	codecs     = serializer.NewCodecFactory(scheme).WithoutConversion()
	parameters = runtime.NewParameterCodec(scheme)

	legacyVersion = schema.GroupVersion{Version: "v1"}
)

func newScheme() *runtime.Scheme {
	s := runtime.NewScheme()
	metav1.AddToGroupVersion(s, legacyVersion)
	utilruntime.Must(apisv1alpha1.AddToScheme(s))
	utilruntime.Must(apisv1alpha2.AddToScheme(s))
	utilruntime.Must(corev1alpha1.AddToScheme(s))
	utilruntime.Must(environmentsv1alpha1.AddToScheme(s))
	utilruntime.Must(tenancyv1alpha1.AddToScheme(s))
	utilruntime.Must(topologyv1alpha1.AddToScheme(s))
	return s
}

// Client reaches the workspaces behind one address. It is safe for concurrent
// use, and all workspaces share its connections and its rate limit.
type Client struct {
	config *rest.Config
	http   *http.Client
}

// New returns a client for the server that config points to. If the address
// ends in /clusters/<path>, that part is dropped.
func New(config *rest.Config) (*Client, error) {
	config = rest.CopyConfig(config)
	config.APIPath = "/apis"
	config.NegotiatedSerializer = codecs
	// A config shared with client-go may ask for protobuf, which these kinds lack.
	config.ContentType, config.AcceptContentTypes = runtime.ContentTypeJSON, runtime.ContentTypeJSON
	config.UserAgent = cmp.Or(config.UserAgent, rest.DefaultKubernetesUserAgent())
	if config.RateLimiter == nil && config.QPS >= 0 {
		config.RateLimiter = flowcontrol.NewTokenBucketRateLimiter(cmp.Or(config.QPS, rest.DefaultQPS), cmp.Or(config.Burst, rest.DefaultBurst))
	}
	if _, _, err := rest.DefaultServerUrlFor(config); err != nil {
		return nil, fmt.Errorf("server address: %w", err)
	}
	httpClient, err := rest.HTTPClientFor(config)
	if err != nil {
		return nil, err
	}
	return &Client{config: config, http: httpClient}, nil
}

// Cluster returns the clients for one workspace, given by path or by ID. It makes
// no request and is cheap enough to call for each one.
//
// With [logicalcluster.Wildcard], List and Watch span all workspaces that the
// address serves, and [logicalcluster.From] tells where each object is.
func (c *Client) Cluster(path logicalcluster.Path) Cluster {
	return Cluster{client: c, path: path}
}

// Cluster holds the clients for one workspace. If its path is empty or is not
// one segment of a URL, every request fails without being sent.
type Cluster struct {
	client *Client
	path   logicalcluster.Path
}

// RESTClient is for requests that the typed clients do not cover. Paths given
// to its requests' AbsPath are relative to the workspace.
func (c Cluster) RESTClient() rest.Interface {
	return c.restClient(legacyVersion)
}

func (c Cluster) restClient(version schema.GroupVersion) rest.Interface {
	config, httpClient := *c.client.config, c.client.http
	config.GroupVersion = &version
	if host, err := JoinURL(config.Host, c.path); err != nil {
		httpClient = &http.Client{Transport: refusal{err}}
	} else {
		config.Host = host
	}
	restClient, err := rest.RESTClientForConfigAndClient(&config, httpClient)
	// New has checked the address, and JoinURL escapes what it adds.
	utilruntime.Must(err)
	return restClient
}

// refusal is a transport that sends nothing.
type refusal struct{ err error }

func (r refusal) RoundTrip(req *http.Request) (*http.Response, error) {
	if req.Body != nil {
		_ = req.Body.Close()
	}
	return nil, r.err
}
