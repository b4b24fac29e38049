package e2e

import (
	"context"
	"fmt"
	"sync"
	"testing"

	"github.com/go-logr/logr"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/types"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/config"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"
	metricsserver "sigs.k8s.io/controller-runtime/pkg/metrics/server"

	"arbor.dev/arbor/test/framework"
)

// operatorReconciler keeps a ConfigMap for each widget, and knows nothing of workspaces.
type operatorReconciler struct {
	client.Client
	name string
}

func (r operatorReconciler) Reconcile(ctx context.Context, req ctrl.Request) (ctrl.Result, error) {
	widget := crdWidget("", nil)
	if err := r.Get(ctx, req.NamespacedName, widget); err != nil {
		return ctrl.Result{}, client.IgnoreNotFound(err)
	}
	settings := &corev1.ConfigMap{ObjectMeta: metav1.ObjectMeta{Namespace: req.Namespace, Name: req.Name}}
	if widget.GetDeletionTimestamp() != nil {
		if err := client.IgnoreNotFound(r.Delete(ctx, settings)); err != nil {
			return ctrl.Result{}, err
		}
		controllerutil.RemoveFinalizer(widget, crdHold)
		return ctrl.Result{}, r.Update(ctx, widget)
	}
	if controllerutil.AddFinalizer(widget, crdHold) {
		return ctrl.Result{}, r.Update(ctx, widget)
	}
	spec := widget.Object["spec"].(map[string]any)
	_, err := controllerutil.CreateOrUpdate(ctx, r, settings, func() error {
		settings.Data = map[string]string{"state": fmt.Sprintf("%s by %s", spec["color"], r.name)}
		return ctrl.SetControllerReference(widget, settings, r.Scheme())
	})
	if err != nil {
		return ctrl.Result{}, err
	}
	widget.Object["status"] = map[string]any{"replicas": spec["replicas"]}
	return ctrl.Result{}, r.Status().Update(ctx, widget)
}

// operatorStart runs a manager as Alice, until stop is called or the test ends.
func operatorStart(t *testing.T, ws *framework.Workspace, name string) (elected <-chan struct{}, stop func()) {
	t.Helper()
	manager, err := ctrl.NewManager(ws.Config(framework.Alice), ctrl.Options{
		LeaderElection:                true,
		LeaderElectionID:              "widgets",
		LeaderElectionNamespace:       "default",
		LeaderElectionReleaseOnCancel: true,
		Metrics:                       metricsserver.Options{BindAddress: "0"},
		Controller:                    config.Controller{SkipNameValidation: new(true)},
	})
	framework.NoError(t, err, "make the manager %s", name)
	err = ctrl.NewControllerManagedBy(manager).For(crdWidget("", nil)).Owns(&corev1.ConfigMap{}).
		Complete(operatorReconciler{Client: manager.GetClient(), name: name})
	framework.NoError(t, err, "add the controller")

	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error, 1)
	go func() { ended <- manager.Start(ctx) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-ended; err != nil {
			t.Errorf("the manager %s failed: %v", name, err)
		}
	})
	t.Cleanup(stop)
	return manager.Elected(), stop
}

func TestControllerRuntimeManager(t *testing.T) {
	t.Parallel()
	ctrl.SetLogger(logr.Discard())
	ws, neighbour := framework.NewWorkspace(t), framework.NewWorkspace(t)
	for _, place := range []*framework.Workspace{ws, neighbour} {
		crdCreate(t, place, crdWidgets(t))
		crdPut(t, crdWidgetsIn(place, "v1", "default"), crdWidget("one", map[string]any{"color": "red", "replicas": int64(2)}))
	}
	ws.GrantRules(t, framework.Alice,
		framework.Rule("example.com", "widgets", "get", "list", "watch", "update"),
		framework.Rule("example.com", "widgets/status", "update"),
		framework.Rule("example.com", "widgets/finalizers", "update"),
		framework.Rule("", "configmaps", "*"),
		framework.Rule("", "events", "create", "patch"),
		framework.Rule("coordination.k8s.io", "leases", "get", "create", "update"))
	widgets, configMaps := crdWidgetsIn(ws, "v1", "default"), ws.Kube(framework.Admin).CoreV1().ConfigMaps("default")
	awaitState := func(want string) {
		t.Helper()
		framework.Eventually(t, "the ConfigMap says "+want, func() error {
			settings, err := configMaps.Get(t.Context(), "one", metav1.GetOptions{})
			if err == nil && settings.Data["state"] != want {
				err = fmt.Errorf("it says %q", settings.Data["state"])
			}
			return err
		})
	}

	_, stopFirst := operatorStart(t, ws, "first")
	awaitState("red by first")
	framework.Eventually(t, "the status is written", func() error {
		widget, err := widgets.Get(t.Context(), "one", metav1.GetOptions{})
		if err != nil {
			return err
		}
		if replicas, _, _ := unstructured.NestedInt64(widget.Object, "status", "replicas"); replicas != 2 {
			return fmt.Errorf("it is %v", widget.Object["status"])
		}
		return nil
	})

	secondElected, _ := operatorStart(t, ws, "second")
	framework.NoError(t, configMaps.Delete(t.Context(), "one", metav1.DeleteOptions{}), "delete the owned ConfigMap")
	awaitState("red by first")
	// The manager's watch ends here, and it has to resume.
	crdPatch(t, ws, crdWidgetsName, `[{"op": "remove", "path": "/spec/versions/1"}]`)
	_, err := widgets.Patch(t.Context(), "one", types.MergePatchType, []byte(`{"spec": {"color": "blue"}}`), metav1.PatchOptions{})
	framework.NoError(t, err, "change the widget")
	awaitState("blue by first")
	select {
	case <-secondElected:
		t.Fatal("the second manager leads beside the first")
	default:
	}

	stopFirst()
	awaitState("blue by second")

	crdDelete(t, ws, crdWidgetsName)
	framework.EventuallyGone(t, crdsIn(ws).Get, crdWidgetsName)
	framework.EventuallyGone(t, configMaps.Get, "one")
	untouched, err := crdWidgetsIn(neighbour, "v1", "default").Get(t.Context(), "one", metav1.GetOptions{})
	framework.NoError(t, err, "get the neighbour's widget")
	framework.WantEqual(t, "its finalizers", untouched.GetFinalizers(), nil)
}
