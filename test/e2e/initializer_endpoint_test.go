package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	corev1alpha1 "github.com/kcp-dev/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "github.com/kcp-dev/sdk/apis/tenancy/v1alpha1"
	kcp "github.com/kcp-dev/sdk/client/clientset/versioned"
	kcpcore "github.com/kcp-dev/sdk/client/clientset/versioned/typed/core/v1alpha1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/apimachinery/pkg/watch"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/util/retry"

	"arbor.dev/arbor/test/framework"
)

// This file has the shorthands for acting as an initializer or terminator.

const logicalClusterPath = "/apis/core.kcp.io/v1alpha1/logicalclusters/cluster"

// lifecycleEndpoint is one controller's view of the shard that holds its type.
type lifecycleEndpoint struct {
	server    *framework.Server
	user      framework.User
	url, name string
	kind      tenancyv1alpha1.VirtualWorkspaceType
}

func initializerOf(t *testing.T, ws *framework.Workspace, typeName string, user framework.User) lifecycleEndpoint {
	t.Helper()
	return lifecycleEndpointOf(t, ws, typeName, user, "initializing", "initialize")
}

func terminatorOf(t *testing.T, ws *framework.Workspace, typeName string, user framework.User) lifecycleEndpoint {
	t.Helper()
	return lifecycleEndpointOf(t, ws, typeName, user, "terminating", "terminate")
}

// lifecycleEndpointOf grants the verb, and not even access beside it.
func lifecycleEndpointOf(t *testing.T, ws *framework.Workspace, typeName string, user framework.User, kind tenancyv1alpha1.VirtualWorkspaceType, verb string) lifecycleEndpoint {
	t.Helper()
	rule := framework.Rule("tenancy.kcp.io", "workspacetypes", verb)
	rule.ResourceNames = []string{typeName}
	ws.Bind(t, framework.UserSubject(user), ws.NewRole(t, rule))

	shard, err := ws.Server.Root().KCP(framework.Admin).CoreV1alpha1().Shards().Get(t.Context(), lifecycleShardOf(t, ws), metav1.GetOptions{})
	framework.NoError(t, err, "get the shard")
	e := lifecycleEndpoint{server: ws.Server, user: user, name: ws.ID + ":" + typeName, kind: kind}
	e.url = fmt.Sprintf("%s/services/%sworkspaces/%s", shard.Spec.VirtualWorkspaceURL, kind, e.name)
	framework.Eventually(t, "the type lists "+e.url, func() error {
		object, err := ws.KCP(framework.Admin).TenancyV1alpha1().WorkspaceTypes().Get(t.Context(), typeName, metav1.GetOptions{})
		if err == nil && !slices.Contains(object.Status.VirtualWorkspaces, tenancyv1alpha1.VirtualWorkspace{URL: e.url, Type: kind}) {
			err = fmt.Errorf("its status is %+v", object.Status)
		}
		return err
	})
	return e
}

func lifecycleShardOf(t *testing.T, ws *framework.Workspace) string {
	t.Helper()
	return logicalClusterOf(t, ws).Annotations["core.kcp.io/shard"]
}

// besideParent keeps a child on its parent's shard, and so behind the URL that a lifecycleEndpoint has.
func besideParent(t *testing.T, parent *framework.Workspace) framework.WorkspaceOption {
	t.Helper()
	selector := &metav1.LabelSelector{MatchLabels: map[string]string{"name": lifecycleShardOf(t, parent)}}
	return framework.With(func(ws *tenancyv1alpha1.Workspace) {
		ws.Spec.Location = &tenancyv1alpha1.WorkspaceLocation{Selector: selector}
	})
}

// newInitializingChild creates a child of a type that is in the parent.
func newInitializingChild(t *testing.T, parent *framework.Workspace, name, typeName string, options ...framework.WorkspaceOption) *framework.Workspace {
	t.Helper()
	_, err := parent.CreateChild(t, name, append(options, framework.OfType(parent.Path, typeName), besideParent(t, parent))...)
	framework.NoError(t, err, "create %s", name)
	object := parent.WaitForPhase(t, name, corev1alpha1.LogicalClusterPhaseInitializing)
	return &framework.Workspace{Server: parent.Server, Path: parent.Path + ":" + name, Name: name, ID: object.Spec.Cluster, Parent: parent}
}

func allowCreating(t *testing.T, parent *framework.Workspace, user framework.User) framework.WorkspaceOption {
	t.Helper()
	parent.GrantRules(t, user, framework.Rule("tenancy.kcp.io", "workspaces", "create"), framework.Rule("tenancy.kcp.io", "workspacetypes", "use"))
	return framework.By(user)
}

func (e lifecycleEndpoint) as(user framework.User) lifecycleEndpoint {
	e.user = user
	return e
}

func (e lifecycleEndpoint) config(cluster string) *rest.Config {
	config := e.server.Config(e.user)
	config.Host = e.url + "/clusters/" + cluster
	return config
}

func (e lifecycleEndpoint) clusters(cluster string) kcpcore.LogicalClusterInterface {
	return kcp.NewForConfigOrDie(e.config(cluster)).CoreV1alpha1().LogicalClusters()
}

func (e lifecycleEndpoint) get(t *testing.T, cluster, path string) framework.Response {
	t.Helper()
	return framework.Do(t, e.config(cluster), framework.Request{Path: path})
}

// waiting returns the IDs of the clusters that wait, read one to a page.
func (e lifecycleEndpoint) waiting(t *testing.T) (ids []string) {
	t.Helper()
	for options := (metav1.ListOptions{Limit: 1}); ; {
		list, err := e.clusters("*").List(t.Context(), options)
		framework.NoError(t, err, "list at %s", e.url)
		for _, lc := range list.Items {
			ids = append(ids, lc.Annotations[clusterAnnotation])
		}
		if options.Continue = list.Continue; list.Continue == "" {
			return ids
		}
	}
}

func (e lifecycleEndpoint) tryFinish(t *testing.T, cluster string) error {
	return retry.RetryOnConflict(wait.Backoff{Steps: 100}, func() error {
		lc, err := e.clusters(cluster).Get(t.Context(), "cluster", metav1.GetOptions{})
		if err != nil {
			return err
		}
		if e.kind == "initializing" {
			lc.Status.Initializers = slices.DeleteFunc(lc.Status.Initializers, func(name corev1alpha1.LogicalClusterInitializer) bool { return string(name) == e.name })
		} else {
			lc.Status.Terminators = slices.DeleteFunc(lc.Status.Terminators, func(name corev1alpha1.LogicalClusterTerminator) bool { return string(name) == e.name })
		}
		_, err = e.clusters(cluster).UpdateStatus(t.Context(), lc, metav1.UpdateOptions{})
		return err
	})
}

func (e lifecycleEndpoint) finish(t *testing.T, cluster string) {
	t.Helper()
	framework.NoError(t, e.tryFinish(t, cluster), "remove %s from %s", e.name, cluster)
}

// wantLifecycleEvent passes over modifications, of which a waiting cluster may have any number.
func wantLifecycleEvent(t *testing.T, w watch.Interface, kind watch.EventType, ws *framework.Workspace) {
	t.Helper()
	event := framework.NextEvent(t, w)
	for event.Type == watch.Modified {
		event = framework.NextEvent(t, w)
	}
	lc, _ := event.Object.(*corev1alpha1.LogicalCluster)
	if event.Type != kind || lc.Annotations[clusterAnnotation] != ws.ID {
		t.Fatalf("want %s of %s, got %s of %+v", kind, ws.ID, event.Type, event.Object)
	}
}

func wantWatchToEndInSilence(t *testing.T, w watch.Interface) {
	t.Helper()
	select {
	case event, open := <-w.ResultChan():
		if open {
			t.Fatalf("the watch went on with %s %+v", event.Type, event.Object)
		}
	case <-time.After(framework.Timeout):
		t.Fatal("the watch stayed open")
	}
}

// waitForWorkspaceCondition waits until a condition of the Workspace has the reason and every fragment.
func waitForWorkspaceCondition(t *testing.T, ws *framework.Workspace, reason string, fragments ...string) {
	t.Helper()
	framework.Eventually(t, fmt.Sprintf("%s has a condition %s with %q", ws.Path, reason, fragments), func() error {
		conditions := workspaceObject(t, ws).Status.Conditions
		for _, c := range conditions {
			if c.Reason == reason && !slices.ContainsFunc(fragments, func(fragment string) bool { return !strings.Contains(c.Message, fragment) }) {
				return nil
			}
		}
		return fmt.Errorf("it has %+v", conditions)
	})
}
