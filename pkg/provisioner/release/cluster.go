package release

import (
	"fmt"
	"net/http"
	"time"

	"helm.sh/helm/v4/pkg/kube"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/cli-runtime/pkg/resource"
	"k8s.io/client-go/discovery"
	"k8s.io/client-go/discovery/cached/memory"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"
	clientcmdapi "k8s.io/client-go/tools/clientcmd/api"

	"arbor.dev/arbor/pkg/agent/rpc"
)

// connection is how Helm reaches the compute cluster: over the provisioner's own
// transport, and with no discovery, since the chart's kinds are known.
type connection struct {
	config *rest.Config
	mapper meta.RESTMapper
}

func newConnection(host string, client *http.Client) *connection {
	mapper := meta.NewDefaultRESTMapper(nil)
	for _, kind := range []schema.GroupVersionKind{
		{Version: "v1", Kind: "ConfigMap"},
		{Version: "v1", Kind: "PersistentVolumeClaim"},
		{Version: "v1", Kind: "Pod"},
		{Version: "v1", Kind: "Secret"},
		{Version: "v1", Kind: "Service"},
		{Group: "networking.k8s.io", Version: "v1", Kind: "NetworkPolicy"},
		{Group: "cert-manager.io", Version: "v1", Kind: "Certificate"},
	} {
		mapper.Add(kind, meta.RESTScopeNamespace)
	}
	return &connection{mapper: mapper, config: &rest.Config{Host: host, Transport: escaping{client.Transport}, Timeout: client.Timeout, QPS: -1}}
}

func (c *connection) ToRESTConfig() (*rest.Config, error)    { return rest.CopyConfig(c.config), nil }
func (c *connection) ToRESTMapper() (meta.RESTMapper, error) { return c.mapper, nil }

func (c *connection) ToDiscoveryClient() (discovery.CachedDiscoveryInterface, error) {
	client, err := discovery.NewDiscoveryClientForConfig(c.config)
	return memory.NewMemCacheClient(client), err
}

func (c *connection) ToRawKubeConfigLoader() clientcmd.ClientConfig {
	return clientcmd.NewDefaultClientConfig(clientcmdapi.Config{}, &clientcmd.ConfigOverrides{})
}

// applier is Helm's client with another way to write. Helm's own carries on after an
// error, and so would start a pod whose NetworkPolicy was refused.
type applier struct {
	kube.Interface
	// credentials, if set, fill the chart's Secret.
	credentials *rpc.Credentials
}

// IsReachable saves a request: the next one tells.
func (applier) IsReachable() error { return nil }

// GetWaiter waits for nothing. The provisioner watches the pods.
func (applier) GetWaiter(kube.WaitStrategy) (kube.Waiter, error) { return noWait{}, nil }

// Create applies the pod last, and only if all else is in place.
func (a applier) Create(resources kube.ResourceList, _ ...kube.ClientCreateOption) (*kube.Result, error) {
	result := &kube.Result{Created: resources}
	for _, secret := range resources.Filter(isKind("Secret")) {
		if a.credentials == nil {
			// Applying it empty would take its data away.
			resources = resources.Difference(kube.ResourceList{secret})
			continue
		}
		secret.Object.(*unstructured.Unstructured).Object["data"] = SecretData(*a.credentials)
	}
	pods := resources.Filter(isKind("Pod"))
	for _, stage := range []kube.ResourceList{resources.Difference(pods), pods} {
		if len(stage) == 0 {
			continue
		}
		if _, err := a.Interface.Create(stage, kube.ClientCreateOptionServerSideApply(true, true)); err != nil {
			return result, err
		}
	}
	return result, nil
}

// Update applies target, and deletes what only original has, but for volumes.
func (a applier) Update(original, target kube.ResourceList, _ ...kube.ClientUpdateOption) (*kube.Result, error) {
	result, err := a.Create(target)
	dropped := original.Difference(target).Difference(original.Filter(isKind("PersistentVolumeClaim")))
	if err != nil || len(dropped) == 0 {
		return result, err
	}
	if _, errs := a.Delete(dropped, metav1.DeletePropagationBackground); len(errs) > 0 {
		return result, fmt.Errorf("deleting what the release no longer has: %w", errs[0])
	}
	return result, nil
}

// SecretData is the data of an Environment's TLS Secret.
func SecretData(c rpc.Credentials) map[string][]byte {
	return map[string][]byte{rpc.CertFile: c.Cert, rpc.KeyFile: c.Key, rpc.CAFile: c.CA}
}

func isKind(kind string) func(*resource.Info) bool {
	return func(info *resource.Info) bool { return info.Mapping.GroupVersionKind.Kind == kind }
}

type noWait struct{}

func (noWait) Wait(kube.ResourceList, time.Duration) error            { return nil }
func (noWait) WaitWithJobs(kube.ResourceList, time.Duration) error    { return nil }
func (noWait) WaitForDelete(kube.ResourceList, time.Duration) error   { return nil }
func (noWait) WatchUntilReady(kube.ResourceList, time.Duration) error { return nil }
