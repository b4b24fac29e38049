package hook

import (
	"context"
	"fmt"

	"github.com/kcp-dev/logicalcluster/v3"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apiserver/pkg/admission"
	"k8s.io/apiserver/pkg/admission/plugin/policy/matching"
	"k8s.io/apiserver/pkg/authorization/authorizer"
	"k8s.io/client-go/kubernetes"
	corev1client "k8s.io/client-go/kubernetes/typed/core/v1"
	corev1listers "k8s.io/client-go/listers/core/v1"
)

// MaxObjectBytes bounds an object, as JSON, after each mutation. Storage refuses
// a larger one too, but only after every hook has had its turn at growing it.
const MaxObjectBytes = 3 << 20

// ErrTooLarge is the error of a mutation that passes MaxObjectBytes.
var ErrTooLarge = fmt.Errorf("the changed object is larger than %d MiB", MaxObjectBytes>>20)

// Request is one write, with what a hook may learn of the workspace that it is made in.
type Request struct {
	Cluster    logicalcluster.Name
	Attributes admission.Attributes
	Objects    admission.ObjectInterfaces
	// Matcher applies rules and selectors, with this workspace's namespaces.
	Matcher *matching.Matcher
	// Authorizer answers for this workspace, whatever context it is given.
	Authorizer authorizer.UnconditionalAuthorizer
}

func (p *Plugin) newRequest(ctx context.Context, cluster logicalcluster.Name, a admission.Attributes, o admission.ObjectInterfaces) *Request {
	get := func(name string) (*corev1.Namespace, error) { return p.Namespace(ctx, cluster, name) }
	return &Request{
		Cluster:    cluster,
		Attributes: a,
		Objects:    o,
		Matcher:    matching.NewMatcher(namespaceLister{get: get}, clientset{core: coreClient{namespaces: namespaceClient{get: get}}}),
		// CEL asks with an empty context, which has no cluster.
		Authorizer: authorizer.AuthorizerFunc(func(_ context.Context, question authorizer.Attributes) (authorizer.Decision, string, error) {
			return p.Authorizer.Authorize(ctx, question)
		}),
	}
}

// Upstream's matcher wants a lister, and a whole client to ask when that finds
// nothing. Of each it calls only the Get of namespaces.
type (
	namespaceLister struct {
		corev1listers.NamespaceLister
		get func(name string) (*corev1.Namespace, error)
	}
	namespaceClient struct {
		corev1client.NamespaceInterface
		get func(name string) (*corev1.Namespace, error)
	}
	coreClient struct {
		corev1client.CoreV1Interface
		namespaces namespaceClient
	}
	clientset struct {
		kubernetes.Interface
		core coreClient
	}
)

func (l namespaceLister) Get(name string) (*corev1.Namespace, error) { return l.get(name) }
func (c clientset) CoreV1() corev1client.CoreV1Interface             { return c.core }
func (c coreClient) Namespaces() corev1client.NamespaceInterface     { return c.namespaces }

func (c namespaceClient) Get(_ context.Context, name string, _ metav1.GetOptions) (*corev1.Namespace, error) {
	return c.get(name)
}
