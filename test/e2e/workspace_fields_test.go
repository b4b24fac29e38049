package e2e

import (
	"net/http"
	"regexp"
	"testing"

	corev1alpha1 "github.com/kcp-dev/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "github.com/kcp-dev/sdk/apis/tenancy/v1alpha1"
	"github.com/kcp-dev/sdk/apis/third_party/conditions/util/conditions"
	rbacv1 "k8s.io/api/rbac/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"arbor.dev/arbor/test/framework"
)

// newWorkspaceOf returns a workspace that an ordinary user has created, in a parent where they are admin.
func newWorkspaceOf(t *testing.T, user framework.User) *framework.Workspace {
	t.Helper()
	parent := framework.NewWorkspace(t)
	parent.Grant(t, user, "cluster-admin")
	return parent.NewChild(t, "own", framework.By(user))
}

func TestNewWorkspace(t *testing.T) {
	t.Parallel()
	ws := newWorkspaceOf(t, framework.Alice)

	object := workspaceObject(t, ws)
	if !regexp.MustCompile(`^[0-9a-z]{16}$`).MatchString(ws.ID) || ws.ID == ws.Parent.ID {
		t.Errorf("spec.cluster is %q, want 16 base-36 characters of its own", ws.ID)
	}
	framework.WantContains(t, object.Spec.URL, "https://", "/clusters/"+ws.Path)
	framework.WantEqual(t, "phase label", object.Labels["tenancy.kcp.io/phase"], "Ready")
	framework.WantEqual(t, "cluster annotation", object.Annotations[clusterAnnotation], ws.Parent.ID)
	if !conditions.IsTrue(object, tenancyv1alpha1.WorkspaceScheduled) || !conditions.IsTrue(object, tenancyv1alpha1.WorkspaceInitialized) {
		t.Errorf("want a scheduled and initialized workspace, got conditions %+v", object.Status.Conditions)
	}
	shard := object.Annotations["core.kcp.io/shard"]
	_, err := ws.Server.Root().KCP(framework.Admin).CoreV1alpha1().Shards().Get(t.Context(), shard, metav1.GetOptions{})
	framework.NoError(t, err, "get shard %q, which the workspace names", shard)

	cluster := logicalClusterOf(t, ws)
	for key, want := range map[string]string{
		clusterAnnotation:              ws.ID,
		pathAnnotation:                 ws.Path,
		"core.kcp.io/shard":            shard,
		"internal.tenancy.kcp.io/type": "root:universal",
	} {
		framework.WantEqual(t, "annotation "+key, cluster.Annotations[key], want)
	}
	framework.WantEqual(t, "owner", cluster.Spec.Owner, &corev1alpha1.LogicalClusterOwner{
		APIVersion: "tenancy.kcp.io/v1alpha1", Resource: "workspaces", Name: ws.Name, Cluster: ws.Parent.ID, UID: object.UID,
	})
	framework.WantEqual(t, "creator", cluster.Spec.CreatedBy, &corev1alpha1.OwnerUserInfo{
		Username: "alice", UID: "uid-alice", Groups: []string{"engineering", "oncall", "system:authenticated"},
	})
	framework.WantEqual(t, "phase of the LogicalCluster", cluster.Status.Phase, corev1alpha1.LogicalClusterPhaseReady)
	framework.WantEqual(t, "URL of the LogicalCluster", cluster.Status.URL, object.Spec.URL)

	namespaces, err := ws.Kube(framework.Alice).CoreV1().Namespaces().List(t.Context(), metav1.ListOptions{})
	framework.NoError(t, err, "list namespaces as the creator")
	framework.WantEqual(t, "namespaces", sortedNames(t, namespaces), []string{"default"})
	binding, err := ws.Kube(framework.Alice).RbacV1().ClusterRoleBindings().Get(t.Context(), "workspace-admin", metav1.GetOptions{})
	framework.NoError(t, err, "get the creator's binding")
	framework.WantEqual(t, "role of the creator", binding.RoleRef.Name, "cluster-admin")
	framework.WantEqual(t, "admins", binding.Subjects, []rbacv1.Subject{framework.UserSubject(framework.Alice)})
}

func TestWorkspaceIsUsableOnceReady(t *testing.T) {
	t.Parallel()
	parent := framework.NewWorkspace(t)
	parent.Grant(t, framework.Alice, "cluster-admin")
	workspaces := workspacesIn(parent, framework.Alice)
	events, err := workspaces.Watch(t.Context(), metav1.ListOptions{})
	framework.NoError(t, err, "watch workspaces")
	defer events.Stop()

	for range 25 {
		object, err := workspaces.Create(t.Context(), &tenancyv1alpha1.Workspace{ObjectMeta: metav1.ObjectMeta{GenerateName: "w-"}}, metav1.CreateOptions{})
		framework.NoError(t, err, "create a workspace")
		framework.WantEqual(t, "first phase", object.Status.Phase, corev1alpha1.LogicalClusterPhaseScheduling)
		for object.Status.Phase != corev1alpha1.LogicalClusterPhaseReady {
			if seen := framework.NextEvent(t, events).Object.(*tenancyv1alpha1.Workspace); seen.Name == object.Name {
				object = seen
			}
		}
		child := parent.Server.At(parent.Path + ":" + object.Name)
		_, err = configMapsIn(child, framework.Alice).Create(t.Context(), markedConfigMap("first", "x"), metav1.CreateOptions{})
		framework.NoError(t, err, "write in %s as soon as it is Ready", child.Path)
	}
}

func TestDryRunMakesNoWorkspace(t *testing.T) {
	t.Parallel()
	parent := framework.NewWorkspace(t)
	object, err := workspacesIn(parent, framework.Admin).Create(t.Context(),
		&tenancyv1alpha1.Workspace{ObjectMeta: metav1.ObjectMeta{Name: "dry"}}, metav1.CreateOptions{DryRun: []string{metav1.DryRunAll}})
	framework.NoError(t, err, "create as a dry run")
	framework.WantEqual(t, "defaulted type", object.Spec.Type.String(), "root:universal")

	parent.NewChild(t, "wet")
	list, err := workspacesIn(parent, framework.Admin).List(t.Context(), metav1.ListOptions{})
	framework.NoError(t, err, "list workspaces")
	framework.WantEqual(t, "workspaces", sortedNames(t, list), []string{"wet"})
	parent.Server.At(parent.Path+":dry").Do(t, framework.Admin, framework.Request{Path: configMapsPath}).WantStatus(t, http.StatusForbidden)
}

// wantRefusal accepts either way in which Kubernetes turns a write down: by admission or by validation.
func wantRefusal(t *testing.T, err error, fragment string) {
	t.Helper()
	if !apierrors.IsForbidden(err) && !apierrors.IsInvalid(err) {
		t.Fatalf("want a refusal that names %s, got error: %v", fragment, err)
	}
	framework.WantContains(t, err.Error(), fragment)
}

func TestServerOwnedFieldsCannotBeSetAtCreation(t *testing.T) {
	t.Parallel()
	victim, ws := framework.NewWorkspace(t), newWorkspaceOf(t, framework.Alice)
	for field, change := range map[string]func(*tenancyv1alpha1.Workspace){
		"spec.cluster": func(w *tenancyv1alpha1.Workspace) { w.Spec.Cluster = victim.ID },
		"spec.URL":     func(w *tenancyv1alpha1.Workspace) { w.Spec.URL = "https://example.invalid/clusters/root" },
		"spec.mount": func(w *tenancyv1alpha1.Workspace) {
			w.Spec.Mount = &tenancyv1alpha1.Mount{Reference: tenancyv1alpha1.ObjectReference{APIVersion: "v1", Kind: "Secret", Name: "x"}}
		},
	} {
		t.Run(field, func(t *testing.T) {
			_, err := ws.CreateChild(t, "forged", framework.By(framework.Alice), framework.With(change))
			wantRefusal(t, err, field)
		})
	}

	// As for every Kubernetes kind, a status sent with a create is dropped.
	created, err := ws.CreateChild(t, "hasty", framework.By(framework.Alice), framework.With(func(w *tenancyv1alpha1.Workspace) {
		w.Status.Phase = corev1alpha1.LogicalClusterPhaseReady
	}))
	framework.NoError(t, err, "create a workspace that claims to be Ready")
	framework.WantEqual(t, "phase", created.Status.Phase, corev1alpha1.LogicalClusterPhaseScheduling)
}

func TestTenantCannotChangeAWorkspacesFixedFields(t *testing.T) {
	t.Parallel()
	victim, ws := framework.NewWorkspace(t), newWorkspaceOf(t, framework.Alice)
	defineType(t, ws.Parent, "other", typeSpec{})
	before := workspaceObject(t, ws)
	patch := func(body string, subresource ...string) error {
		_, err := workspacesIn(ws.Parent, framework.Alice).Patch(t.Context(), ws.Name, types.MergePatchType, []byte(body), metav1.PatchOptions{}, subresource...)
		return err
	}

	wantRefusal(t, patch(`{"spec": {"type": {"name": "other", "path": "`+ws.Parent.Path+`"}}}`), "spec.type")
	wantRefusal(t, patch(`{"spec": {"cluster": "`+victim.ID+`"}}`), "spec.cluster")
	wantRefusal(t, patch(`{"spec": {"URL": "https://example.invalid"}}`), "spec.URL")
	wantRefusal(t, patch(`{"metadata": {"annotations": {"core.kcp.io/shard": "elsewhere"}}}`), "core.kcp.io/shard")
	wantRefusal(t, patch(`{"status": {"phase": "Initializing"}}`, "status"), "status")

	// Leaving them out, as a manifest does, must not clear them. The tenant's own metadata is theirs to change.
	framework.NoError(t, patch(`{"metadata": {"labels": {"team": "web"}}}`), "label the workspace")
	ws.Parent.Kubectl(t, framework.Alice).Apply("{apiVersion: tenancy.kcp.io/v1alpha1, kind: Workspace, metadata: {name: own}}", "--server-side")

	after := workspaceObject(t, ws)
	framework.WantEqual(t, "spec", after.Spec, before.Spec)
	framework.WantEqual(t, "status", after.Status, before.Status)
	framework.WantEqual(t, "annotations", after.Annotations, before.Annotations)
	framework.WantEqual(t, "the tenant's label", after.Labels["team"], "web")
}

func TestTenantCannotChangeTheLogicalCluster(t *testing.T) {
	t.Parallel()
	ws := newWorkspaceOf(t, framework.Alice)
	before := logicalClusterOf(t, ws)
	clusters := ws.KCP(framework.Alice).CoreV1alpha1().LogicalClusters()
	patch := func(body string, subresource ...string) error {
		_, err := clusters.Patch(t.Context(), "cluster", types.MergePatchType, []byte(body), metav1.PatchOptions{}, subresource...)
		return err
	}

	for _, key := range []string{pathAnnotation, "core.kcp.io/shard", "internal.tenancy.kcp.io/type"} {
		wantRefusal(t, patch(`{"metadata": {"annotations": {"`+key+`": "root:organization"}}}`), key)
	}
	wantRefusal(t, patch(`{"spec": {"owner": {"cluster": "root"}}}`), "spec")
	wantRefusal(t, patch(`{"spec": {"createdBy": {"username": "kcp-admin"}}}`), "spec")
	wantRefusal(t, patch(`{"spec": {"initializers": ["root:example"]}}`), "spec")
	wantRefusal(t, patch(`{"status": {"phase": "Initializing"}}`, "status"), "status")
	wantRefusal(t, clusters.Delete(t.Context(), "cluster", metav1.DeleteOptions{}), "cluster")
	_, err := clusters.Create(t.Context(), &corev1alpha1.LogicalCluster{ObjectMeta: metav1.ObjectMeta{Name: "second"}}, metav1.CreateOptions{})
	wantRefusal(t, err, "second")

	framework.WantEqual(t, "the LogicalCluster", logicalClusterOf(t, ws), before)
}
