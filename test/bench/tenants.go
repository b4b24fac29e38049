package main

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"sync"
	"time"

	corev1alpha1 "github.com/kcp-dev/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "github.com/kcp-dev/sdk/apis/tenancy/v1alpha1"
	tenancy "github.com/kcp-dev/sdk/client/clientset/versioned/typed/tenancy/v1alpha1"
	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	utilnet "k8s.io/apimachinery/pkg/util/net"
	"k8s.io/apimachinery/pkg/watch"
	rbac "k8s.io/client-go/kubernetes/typed/rbac/v1"
	"k8s.io/client-go/util/connrotation"

	"arbor.dev/arbor/test/framework/launch"
)

// readyTimeout turns a workspace that is stuck into an error.
const readyTimeout = time.Minute

// fromNow spares a watch the children that exist already.
var fromNow = metav1.ListOptions{SendInitialEvents: new(false), ResourceVersionMatch: metav1.ResourceVersionMatchNotOlderThan}

// parent is a workspace whose children are created and awaited as a controller would: through one standing watch.
type parent struct {
	arbor *arbor
	path  string
	// connections and workspaces have an entry for each client.
	connections []*http.Client
	workspaces  []tenancy.WorkspaceInterface

	// The watch has a connection of its own, which is still not idle just after Stop.
	watchDialer *connrotation.Dialer

	watch   watch.Interface
	closed  chan struct{}
	waiters sync.Map // from a child's name to a channel that is closed once it is Ready
}

// openParent watches the children of the workspace at path. The caller must close it.
func openParent(ctx context.Context, a *arbor, path string, users ...launch.User) (*parent, error) {
	p := &parent{arbor: a, path: path, closed: make(chan struct{}), watchDialer: connrotation.NewDialer((&net.Dialer{}).DialContext)}
	for _, user := range users {
		config := a.Config(user, path)
		connection, err := connect(config)
		if err != nil {
			return nil, err
		}
		client, err := tenancy.NewForConfigAndClient(config, connection)
		if err != nil {
			return nil, err
		}
		p.connections, p.workspaces = append(p.connections, connection), append(p.workspaces, client.Workspaces())
	}
	config := a.Config(users[0], path)
	connection, err := connectThrough(p.watchDialer.DialContext, config)
	if err != nil {
		return nil, err
	}
	client, err := tenancy.NewForConfigAndClient(config, connection)
	if err != nil {
		return nil, err
	}
	if p.watch, err = client.Workspaces().Watch(ctx, fromNow); err != nil {
		return nil, err
	}
	go p.wakeWaiters()
	return p, nil
}

func (p *parent) wakeWaiters() {
	defer close(p.closed)
	for event := range p.watch.ResultChan() {
		child, ok := event.Object.(*tenancyv1alpha1.Workspace)
		if !ok || child.Status.Phase != corev1alpha1.LogicalClusterPhaseReady {
			continue
		}
		if waiter, ok := p.waiters.LoadAndDelete(child.Name); ok {
			close(waiter.(chan struct{}))
		}
	}
}

// close ends the watch and the connections, which would otherwise count towards the server's footprint.
func (p *parent) close() {
	p.watch.Stop()
	<-p.closed
	p.watchDialer.CloseAll()
	for _, connection := range p.connections {
		utilnet.CloseIdleConnectionsFor(connection.Transport)
	}
}

// createChild creates a universal workspace as a client, waits until it is Ready, and returns its path.
func (p *parent) createChild(ctx context.Context, client int, name string) (string, error) {
	path := p.path + ":" + name
	ready := make(chan struct{})
	p.waiters.Store(name, ready)
	_, err := p.workspaces[client].Create(ctx, &tenancyv1alpha1.Workspace{
		ObjectMeta: metav1.ObjectMeta{Name: name},
		Spec:       tenancyv1alpha1.WorkspaceSpec{Type: &tenancyv1alpha1.WorkspaceTypeReference{Path: "root", Name: "universal"}},
	}, metav1.CreateOptions{})
	if err != nil {
		return "", fmt.Errorf("create workspace %s: %w", path, err)
	}
	select {
	case <-ready:
		return path, nil
	case <-p.closed:
		return "", fmt.Errorf("the watch on the workspaces of %s ended before %s was Ready", p.path, name)
	case <-time.After(readyTimeout):
		return "", fmt.Errorf("workspace %s is not Ready after %s", path, readyTimeout)
	}
}

// newParent makes root:<name>, in which the clients, as ordinary users, may create workspaces. Each becomes the admin
// of those that it creates. The caller must close it.
func (b *bench) newParent(ctx context.Context, a *arbor, name string) (*parent, error) {
	root, err := openParent(ctx, a, "root", launch.Admin)
	if err != nil {
		return nil, err
	}
	defer root.close()
	path, err := root.createChild(ctx, 0, name)
	if err != nil {
		return nil, err
	}
	if err := admitTenants(ctx, a, path); err != nil {
		return nil, err
	}
	return openParent(ctx, a, path, b.tenants()...)
}

func admitTenants(ctx context.Context, a *arbor, path string) error {
	client, err := rbac.NewForConfig(a.Config(launch.Admin, path))
	if err != nil {
		return err
	}
	meta := metav1.ObjectMeta{Name: tenantGroup}
	_, err = client.ClusterRoles().Create(ctx, &rbacv1.ClusterRole{ObjectMeta: meta, Rules: []rbacv1.PolicyRule{
		{Verbs: []string{"access"}, NonResourceURLs: []string{"/"}},
		{Verbs: []string{"create", "watch"}, APIGroups: []string{"tenancy.kcp.io"}, Resources: []string{"workspaces"}},
	}}, metav1.CreateOptions{})
	if err != nil {
		return err
	}
	_, err = client.ClusterRoleBindings().Create(ctx, &rbacv1.ClusterRoleBinding{
		ObjectMeta: meta,
		Subjects:   []rbacv1.Subject{{APIGroup: rbacv1.GroupName, Kind: rbacv1.GroupKind, Name: tenantGroup}},
		RoleRef:    rbacv1.RoleRef{APIGroup: rbacv1.GroupName, Kind: "ClusterRole", Name: meta.Name},
	}, metav1.CreateOptions{})
	return err
}

// placeIn returns the default namespace of the workspace at path, as a client reaches it.
func (p *parent) placeIn(client int, path string) place {
	return place{config: p.arbor.Config(tenant(client), path), connection: p.connections[client], namespace: metav1.NamespaceDefault}
}
