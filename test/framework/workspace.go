package framework

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	corev1alpha1 "github.com/kcp-dev/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "github.com/kcp-dev/sdk/apis/tenancy/v1alpha1"
	kcp "github.com/kcp-dev/sdk/client/clientset/versioned"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/rand"
	"k8s.io/client-go/dynamic"
	"k8s.io/client-go/kubernetes"
	"k8s.io/client-go/rest"
)

// Workspace is a place on a server that clients can be pointed at.
type Workspace struct {
	Server *Server
	// Path is what follows /clusters/ in its URL.
	Path string
	// Name, ID (of the logical cluster), Shard and Parent are empty in a Workspace from Server.At.
	Name   string
	ID     string
	Shard  string
	Parent *Workspace
}

// Config returns a configuration for user in the workspace. The caller may change it. ShardAdmin is the admin
// of the workspace's own shard, and goes there directly.
func (w *Workspace) Config(user User) *rest.Config {
	if user.Name == ShardAdmin.Name {
		w = w.Via(w.Owner())
	}
	return w.Server.arbor.Config(user, w.Path)
}

// Owner returns the shard that holds the workspace or, if that is not known, the one that clients enter through.
func (w *Workspace) Owner() *Server {
	for _, shard := range w.Server.Shards() {
		if shard.name == w.Shard {
			return shard
		}
	}
	return w.Server
}

// Via returns the same workspace, reached through another shard or replica.
func (w *Workspace) Via(server *Server) *Workspace {
	via := *w
	via.Server = server
	return &via
}

// Kube returns client-go's typed clients, which speak protobuf.
func (w *Workspace) Kube(user User) kubernetes.Interface {
	return kubernetes.NewForConfigOrDie(w.Config(user))
}

// Dynamic returns client-go's dynamic client, which speaks JSON.
func (w *Workspace) Dynamic(user User) dynamic.Interface {
	return dynamic.NewForConfigOrDie(w.Config(user))
}

// KCP returns kcp's typed clients.
func (w *Workspace) KCP(user User) kcp.Interface {
	return kcp.NewForConfigOrDie(w.Config(user))
}

// Kubectl returns a kubectl with a new kubeconfig that points at the workspace.
func (w *Workspace) Kubectl(t testing.TB, user User) *Kubectl {
	t.Helper()
	return NewKubectl(t, w.Config(user))
}

// Do sends a request whose path starts at the workspace's URL.
func (w *Workspace) Do(t testing.TB, user User, req Request) Response {
	t.Helper()
	return Do(t, w.Config(user), req)
}

// ByID returns the same workspace, addressed by its logical cluster's ID.
func (w *Workspace) ByID() *Workspace {
	byID := *w
	byID.Path = w.ID
	return &byID
}

// WorkspaceOption changes how a workspace is created.
type WorkspaceOption func(*workspaceOptions)

type workspaceOptions struct {
	creator User
	object  tenancyv1alpha1.Workspace
}

// By makes user the creator, instead of Admin.
func By(user User) WorkspaceOption {
	return func(o *workspaceOptions) { o.creator = user }
}

// OfType sets the workspace's type. The path may be empty.
func OfType(path, name string) WorkspaceOption {
	return func(o *workspaceOptions) {
		o.object.Spec.Type = &tenancyv1alpha1.WorkspaceTypeReference{Path: path, Name: tenancyv1alpha1.WorkspaceTypeName(name)}
	}
}

// OnShard places the workspace on the shard of that name.
func OnShard(name string) WorkspaceOption {
	return Selecting(map[string]string{"name": name})
}

// Selecting places the workspace on a shard with these labels.
func Selecting(labels map[string]string) WorkspaceOption {
	return func(o *workspaceOptions) {
		o.object.Spec.Location = &tenancyv1alpha1.WorkspaceLocation{Selector: &metav1.LabelSelector{MatchLabels: labels}}
	}
}

// With changes the Workspace object before it is sent.
func With(change func(*tenancyv1alpha1.Workspace)) WorkspaceOption {
	return func(o *workspaceOptions) { change(&o.object) }
}

// NewWorkspace is Shared(t).NewWorkspace.
func NewWorkspace(t testing.TB, options ...WorkspaceOption) *Workspace {
	t.Helper()
	return Shared(t).NewWorkspace(t, options...)
}

// NewWorkspace creates a uniquely named child of root, universal unless an option says otherwise, and waits until it
// is Ready.
func (s *Server) NewWorkspace(t testing.TB, options ...WorkspaceOption) *Workspace {
	t.Helper()
	return s.Root().NewChild(t, UniqueName(t), append([]WorkspaceOption{OfType("root", "universal")}, options...)...)
}

// NewChild creates a child, of the default type unless an option says otherwise, and waits until it is Ready.
func (w *Workspace) NewChild(t testing.TB, name string, options ...WorkspaceOption) *Workspace {
	t.Helper()
	_, err := w.CreateChild(t, name, options...)
	NoError(t, err, "create workspace %s:%s", w.Path, name)
	return w.WaitForChild(t, name)
}

// CreateChild sends the request that creates a child, and does not wait.
func (w *Workspace) CreateChild(t testing.TB, name string, options ...WorkspaceOption) (*tenancyv1alpha1.Workspace, error) {
	o := workspaceOptions{creator: Admin}
	o.object.Name = name
	for _, option := range options {
		option(&o)
	}
	return w.KCP(o.creator).TenancyV1alpha1().Workspaces().Create(t.Context(), &o.object, metav1.CreateOptions{})
}

// WaitForChild waits until a child is Ready.
func (w *Workspace) WaitForChild(t testing.TB, name string) *Workspace {
	t.Helper()
	object := w.WaitForPhase(t, name, corev1alpha1.LogicalClusterPhaseReady)
	return &Workspace{
		Server: w.Server, Path: w.Path + ":" + name, Name: name, ID: object.Spec.Cluster, Shard: object.Annotations["core.kcp.io/shard"], Parent: w,
	}
}

// WaitForPhase waits until a child is in a phase, and returns it as it was then.
func (w *Workspace) WaitForPhase(t testing.TB, name string, phase corev1alpha1.LogicalClusterPhaseType) *tenancyv1alpha1.Workspace {
	t.Helper()
	workspaces := w.KCP(Admin).TenancyV1alpha1().Workspaces()
	var object *tenancyv1alpha1.Workspace
	Eventually(t, fmt.Sprintf("workspace %s:%s is %s", w.Path, name, phase), func() (err error) {
		object, err = workspaces.Get(t.Context(), name, metav1.GetOptions{})
		if err == nil && object.Status.Phase != phase {
			err = fmt.Errorf("its status is %+v", object.Status)
		}
		return err
	})
	return object
}

// Delete deletes the workspace as Admin, and waits until its Workspace object is gone.
func (w *Workspace) Delete(t testing.TB) {
	t.Helper()
	err := w.Parent.KCP(Admin).TenancyV1alpha1().Workspaces().Delete(t.Context(), w.Name, metav1.DeleteOptions{})
	NoError(t, err, "delete workspace %s", w.Path)
	w.WaitUntilGone(t)
}

// WaitUntilGone waits until the workspace's Workspace object is gone from its parent.
func (w *Workspace) WaitUntilGone(t testing.TB) {
	t.Helper()
	EventuallyGone(t, w.Parent.KCP(Admin).TenancyV1alpha1().Workspaces().Get, w.Name)
}

var notInName = regexp.MustCompile(`[^a-z0-9]+`)

// UniqueName returns a DNS label of at most 40 characters that recalls the test and that no other call returns.
func UniqueName(t testing.TB) string {
	name := notInName.ReplaceAllString(strings.ToLower(strings.TrimPrefix(t.Name(), "Test")), "-")
	return strings.TrimLeft(strings.TrimRight(name[:min(len(name), 31)], "-")+"-"+rand.String(8), "-")
}
