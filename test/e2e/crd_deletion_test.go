package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/watch"

	"arbor.dev/arbor/test/framework"
)

const (
	crdHold         = "example.com/hold"
	crdNoFinalizers = `[{"op": "remove", "path": "/metadata/finalizers"}]`
)

func crdDelete(t *testing.T, ws *framework.Workspace, name string) {
	t.Helper()
	framework.NoError(t, crdsIn(ws).Delete(t.Context(), name, metav1.DeleteOptions{}), "delete the CRD %s", name)
}

func crdAwaitHeld(t *testing.T, ws *framework.Workspace) {
	t.Helper()
	framework.Eventually(t, "the CRD names what holds it", func() error {
		crd, err := crdsIn(ws).Get(t.Context(), crdWidgetsName, metav1.GetOptions{})
		if err == nil && !strings.Contains(fmt.Sprint(crd.Status.Conditions), crdHold+" (1)") {
			err = fmt.Errorf("conditions: %v", crd.Status.Conditions)
		}
		return err
	})
}

func crdWantRecreatedEmpty(t *testing.T, ws *framework.Workspace) {
	t.Helper()
	crdCreate(t, ws, crdWidgets(t))
	framework.WantEqual(t, "the objects of the new CRD", crdObjectNames(t, crdWidgetsIn(ws, "v1", "")), nil)
}

// crdEventsUntilEnd waits for the server to end the watch.
func crdEventsUntilEnd(t *testing.T, w watch.Interface) (events []watch.EventType) {
	t.Helper()
	for timeout := time.After(framework.Timeout); ; {
		select {
		case event, open := <-w.ResultChan():
			if !open {
				return events
			}
			events = append(events, event.Type)
		case <-timeout:
			t.Fatalf("the watch is still open after %v", events)
		}
	}
}

func TestCRDDeletionWaitsForFinalizers(t *testing.T) {
	t.Parallel()
	ws, other := framework.NewWorkspace(t), framework.NewWorkspace(t)
	for _, place := range []*framework.Workspace{ws, other} {
		crdCreate(t, place, crdWidgets(t))
		crdPut(t, crdWidgetsIn(place, "v1", "default"), crdWidget("free", nil))
	}
	widgets := crdWidgetsIn(ws, "v1", "default")
	held := crdPut(t, widgets, crdWidget("held", nil, crdHold))
	w, err := widgets.Watch(t.Context(), metav1.ListOptions{ResourceVersion: held.GetResourceVersion()})
	framework.NoError(t, err, "watch")
	defer w.Stop()

	crdDelete(t, ws, crdWidgetsName)
	for _, dryRun := range [][]string{nil, {metav1.DryRunAll}} {
		_, err = widgets.Create(t.Context(), crdWidget("late", nil), metav1.CreateOptions{DryRun: dryRun})
		framework.WantStatus(t, err, http.StatusForbidden, "terminating")
	}
	crdAwaitHeld(t, ws)
	crdDelete(t, ws, crdWidgetsName)
	framework.WantEqual(t, "the objects left", crdObjectNames(t, widgets), []string{"held"})

	_, err = widgets.Patch(t.Context(), "held", types.JSONPatchType, []byte(crdNoFinalizers), metav1.PatchOptions{})
	framework.NoError(t, err, "release the object")
	framework.EventuallyGone(t, crdsIn(ws).Get, crdWidgetsName)
	framework.WantEqual(t, "the watch's events", crdEventsUntilEnd(t, w), []watch.EventType{watch.Deleted, watch.Modified, watch.Deleted})
	crdWantRecreatedEmpty(t, ws)
	framework.WantEqual(t, "the other workspace's objects", crdObjectNames(t, crdWidgetsIn(other, "v1", "")), []string{"free"})
}

func TestCRDLeavesNothingWhenItsFinalizerIsStripped(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	crdCreate(t, ws, crdWidgets(t))
	crdPut(t, crdWidgetsIn(ws, "v1", "default"), crdWidget("held", nil, crdHold))
	crdDelete(t, ws, crdWidgetsName)
	crdAwaitHeld(t, ws)
	crdPatch(t, ws, crdWidgetsName, crdNoFinalizers)
	framework.EventuallyGone(t, crdsIn(ws).Get, crdWidgetsName)
	crdWantRecreatedEmpty(t, ws)
}

func TestCRDDeleteCollectionTakesTheObjects(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	crdCreate(t, ws, crdWidgets(t))
	second := crdCreate(t, ws, crdOpen("example.org", "gadgets", "Gadget"))
	crdPut(t, crdWidgetsIn(ws, "v1", "default"), crdWidget("one", nil))
	framework.NoError(t, crdsIn(ws).DeleteCollection(t.Context(), metav1.DeleteOptions{}, metav1.ListOptions{}), "delete all CRDs")
	framework.EventuallyGone(t, crdsIn(ws).Get, crdWidgetsName)
	framework.EventuallyGone(t, crdsIn(ws).Get, second.Name)
	crdWantRecreatedEmpty(t, ws)
}

func TestCRDDeletionLetsNoCreateSlipIn(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	crdCreate(t, ws, crdWidgets(t))
	widgets := crdWidgetsIn(ws, "v1", "default")
	refusals := make([]error, 6)
	var started, creating sync.WaitGroup
	for writer := range refusals {
		started.Add(1)
		creating.Go(func() {
			for i := 0; refusals[writer] == nil; i++ {
				_, refusals[writer] = widgets.Create(t.Context(), crdWidget(fmt.Sprintf("w%d-%d", writer, i), nil), metav1.CreateOptions{})
				if i == 0 {
					started.Done()
				}
			}
		})
	}
	started.Wait()
	crdDelete(t, ws, crdWidgetsName)
	creating.Wait()
	for _, err := range refusals {
		if !apierrors.IsForbidden(err) && !apierrors.IsNotFound(err) {
			t.Errorf("a create ended with %v, want 403 or 404", err)
		}
	}
	framework.EventuallyGone(t, crdsIn(ws).Get, crdWidgetsName)
	crdWantRecreatedEmpty(t, ws)
}

func TestCRDChangeEndsOnlyItsOwnWatches(t *testing.T) {
	t.Parallel()
	ws, other := framework.NewWorkspace(t), framework.NewWorkspace(t)
	open := func(place *framework.Workspace) watch.Interface {
		crdCreate(t, place, crdWidgets(t))
		w, err := crdWidgetsIn(place, "v1", "").Watch(t.Context(), metav1.ListOptions{})
		framework.NoError(t, err, "watch")
		t.Cleanup(w.Stop)
		return w
	}
	wantAlive := func(place *framework.Workspace, w watch.Interface) {
		crdPut(t, crdWidgetsIn(place, "v1", "default"), crdWidget("one", nil))
		framework.WantEqual(t, "the event", framework.NextEvent(t, w).Type, watch.Added)
	}
	own, others := open(ws), open(other)

	crdPatch(t, ws, crdWidgetsName, `[{"op": "add", "path": "/metadata/labels", "value": {"team": "toys"}}]`)
	wantAlive(ws, own)
	crdPatch(t, ws, crdWidgetsName, `[{"op": "remove", "path": "/spec/versions/1"}]`)
	framework.WantEqual(t, "events after the change", crdEventsUntilEnd(t, own), nil)
	wantAlive(other, others)
}

func TestCRDDeletionResumesAfterACrash(t *testing.T) {
	t.Parallel()
	server := framework.StartServer(t)
	ws, other := server.NewWorkspace(t), server.NewWorkspace(t)
	for _, place := range []*framework.Workspace{ws, other} {
		crdCreate(t, place, crdWidgets(t))
		crdPut(t, crdWidgetsIn(place, "v1", "default"), crdWidget("held", nil, crdHold))
	}
	crdDelete(t, ws, crdWidgetsName)
	server.Kill()
	server.Start(t)

	crdAwaitHeld(t, ws)
	_, err := crdWidgetsIn(ws, "v1", "default").Patch(t.Context(), "held", types.JSONPatchType, []byte(crdNoFinalizers), metav1.PatchOptions{})
	framework.NoError(t, err, "release the object")
	framework.EventuallyGone(t, crdsIn(ws).Get, crdWidgetsName)
	kept, err := crdWidgetsIn(other, "v1", "default").Get(t.Context(), "held", metav1.GetOptions{})
	framework.NoError(t, err, "get the other workspace's object")
	framework.WantEqual(t, "its deletion timestamp", kept.GetDeletionTimestamp(), nil)
}
