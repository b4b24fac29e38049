package e2e

import (
	"net/http"
	"strings"
	"testing"

	corev1alpha1 "github.com/kcp-dev/sdk/apis/core/v1alpha1"
	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/watch"

	"arbor.dev/arbor/test/framework"
)

func TestTerminatorsHoldADeletedWorkspaceWhole(t *testing.T) {
	t.Parallel()
	platform := framework.NewWorkspace(t)
	defineType(t, platform, "backup", typeSpec{Terminator: true, TerminatorPermissions: []rbacv1.PolicyRule{framework.Rule("", "configmaps", "list")}})
	spec := extending(typeIn(platform, "backup"))
	spec.Terminator = true
	ws := platform.NewChild(t, "child", defineType(t, platform, "billing", spec), besideParent(t, platform), allowCreating(t, platform, framework.Alice))
	putConfigMap(t, ws, "ledger", "x")
	backup, billing := terminatorOf(t, platform, "backup", framework.Dave), terminatorOf(t, platform, "billing", framework.Carol)

	framework.WantEqual(t, "waiting before the deletion", backup.waiting(t), nil)
	backup.get(t, ws.ID, configMapsPath).WantStatus(t, http.StatusForbidden, "not waiting")
	framework.WantStatus(t, backup.tryFinish(t, ws.ID), http.StatusForbidden, "not waiting")
	w, err := backup.clusters("*").Watch(t.Context(), metav1.ListOptions{})
	framework.NoError(t, err, "watch")
	defer w.Stop()

	beginDeletion(t, ws, framework.Admin)
	wantLifecycleEvent(t, w, watch.Added, ws)
	waitForWorkspaceCondition(t, ws, "TerminatorExists", backup.name, billing.name)
	framework.WantContains(t, backup.get(t, ws.ID, configMapsPath).WantCode(t, http.StatusOK).Body, "ledger")
	backup.get(t, ws.ID, "/api/v1/secrets").WantCode(t, http.StatusForbidden)
	billing.as(framework.Dave).get(t, ws.ID, configMapsPath).WantStatus(t, http.StatusForbidden, `verb "terminate"`)
	asInitializer := backup
	asInitializer.url = strings.Replace(backup.url, "/terminatingworkspaces/", "/initializingworkspaces/", 1)
	asInitializer.get(t, ws.ID, configMapsPath).WantStatus(t, http.StatusForbidden, `verb "initialize"`)
	for _, patch := range []string{`{"status": {"terminators": []}}`, `{"status": {"phase": "Deleting"}}`, `{"metadata": {"finalizers": null}}`} {
		_, err := backup.clusters(ws.ID).Patch(t.Context(), "cluster", types.MergePatchType, []byte(patch), metav1.PatchOptions{}, "status")
		framework.WantStatus(t, err, http.StatusForbidden, "can only remove its own name from status.terminators")
	}

	backup.finish(t, ws.ID)
	wantLifecycleEvent(t, w, watch.Deleted, ws)
	k := framework.NewKubectl(t, billing.config(ws.ID))
	framework.WantContains(t, k.Run("auth", "whoami"), "alice")
	k.Run("get", "configmap", "ledger")
	k.Run("create", "configmap", "receipt")
	billing.finish(t, ws.ID)
	ws.WaitUntilGone(t)
}

func TestTerminatorTakesOverFromAnUnfinishedInitializer(t *testing.T) {
	t.Parallel()
	platform := framework.NewWorkspace(t)
	defineType(t, platform, "both", typeSpec{Initializer: true, Terminator: true})
	initializer, terminator := initializerOf(t, platform, "both", framework.Dave), terminatorOf(t, platform, "both", framework.Dave)
	ws := newInitializingChild(t, platform, "child", "both")
	framework.WantEqual(t, "waiting for the terminator", terminator.waiting(t), nil)

	beginDeletion(t, ws, framework.Admin)
	waitForWorkspaceCondition(t, ws, "TerminatorExists")
	framework.WantEqual(t, "the phase", logicalClusterOf(t, ws).Status.Phase, corev1alpha1.LogicalClusterPhaseType("Terminating"))
	framework.WantEqual(t, "waiting for the initializer", initializer.waiting(t), nil)
	initializer.get(t, ws.ID, configMapsPath).WantStatus(t, http.StatusForbidden, "not waiting")
	terminator.finish(t, ws.ID)
	ws.WaitUntilGone(t)
}
