package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/test/framework"
)

// builtinSend sends a request as Admin, and ends the test unless it succeeds.
func builtinSend(t *testing.T, ws *framework.Workspace, request diffRequest) {
	t.Helper()
	if response := ws.Do(t, framework.Admin, request.Request); response.Code >= http.StatusMultipleChoices {
		t.Fatalf("%s %s: %d %s", request.Method, request.Path, response.Code, response.Body)
	}
}

// builtinAwaitCondition waits for a condition of a namespace, given as "Type=Status", whose message has the fragment.
func builtinAwaitCondition(t *testing.T, ws *framework.Workspace, name, condition, fragment string) *corev1.Namespace {
	t.Helper()
	var ns *corev1.Namespace
	framework.Eventually(t, fmt.Sprintf("namespace %s has %s with %q", name, condition, fragment), func() (err error) {
		if ns, err = ws.Kube(framework.Admin).CoreV1().Namespaces().Get(t.Context(), name, metav1.GetOptions{}); err != nil {
			return err
		}
		if !slices.ContainsFunc(ns.Status.Conditions, func(c corev1.NamespaceCondition) bool {
			return fmt.Sprintf("%s=%s", c.Type, c.Status) == condition && strings.Contains(c.Message, fragment)
		}) {
			return fmt.Errorf("its status is %+v", ns.Status)
		}
		return nil
	})
	return ns
}

func builtinAwaitNamespaceGone(t *testing.T, ws *framework.Workspace, name string) {
	t.Helper()
	framework.EventuallyGone(t, ws.Kube(framework.Admin).CoreV1().Namespaces().Get, name)
}

func TestBuiltinNamespaceDeletionTakesItsContentOnly(t *testing.T) {
	t.Parallel()
	ws, other := framework.NewWorkspace(t), framework.NewWorkspace(t)
	places := []struct {
		ws        *framework.Workspace
		namespace string
		code      int
	}{{ws, "app", http.StatusNotFound}, {ws, "app-1", http.StatusOK}, {other, "app", http.StatusOK}}
	kinds := slices.DeleteFunc(builtinKinds(), func(k builtinKind) bool { return k.namespace == "" || k.kind == "Event" })
	for _, place := range places {
		builtinSend(t, place.ws, diffNamespaces.create(place.namespace, ""))
		for _, kind := range kinds {
			builtinSend(t, place.ws, kind.in(place.namespace).create("a", kind.fields))
		}
	}

	builtinSend(t, ws, diffNamespaces.delete("app", ""))
	builtinAwaitNamespaceGone(t, ws, "app")
	builtinSend(t, ws, diffNamespaces.create("app", ""))
	for _, place := range places {
		for _, kind := range kinds {
			place.ws.Do(t, framework.Admin, kind.in(place.namespace).get("a").Request).WantCode(t, place.code)
		}
	}
}

func TestBuiltinNamespaceDeletionWaitsForFinalizers(t *testing.T) {
	t.Parallel()
	ws, secrets := framework.NewWorkspace(t), diffSecrets.in("app")
	builtinSend(t, ws, diffNamespaces.create("app", `metadata: {finalizers: [example.com/metadata]}, spec: {finalizers: [example.com/spec]}`))
	builtinSend(t, ws, secrets.create("a", `metadata: {finalizers: [example.com/content]}`))
	builtinSend(t, ws, secrets.create("b", `metadata: {finalizers: [example.com/content]}`))
	builtinSend(t, ws, diffNamespaces.delete("app", ""))

	builtinAwaitCondition(t, ws, "app", "NamespaceContentRemaining=True", "secrets (2)")
	builtinSend(t, ws, secrets.merge("a", `metadata: {finalizers: null}`))
	ns := builtinAwaitCondition(t, ws, "app", "NamespaceFinalizersRemaining=True", "example.com/content (1)")
	framework.WantEqual(t, "finalizers while content remains", ns.Spec.Finalizers, []corev1.FinalizerName{"example.com/spec", "kubernetes"})

	builtinSend(t, ws, secrets.merge("b", `metadata: {finalizers: null}`))
	ns = builtinAwaitCondition(t, ws, "app", "NamespaceContentRemaining=False", "")
	framework.WantEqual(t, "finalizers of the empty namespace", ns.Spec.Finalizers, []corev1.FinalizerName{"example.com/spec"})

	builtinSend(t, ws, diffNamespaces.put("app/finalize", `metadata: {finalizers: [example.com/metadata]}`))
	builtinSend(t, ws, diffNamespaces.delete("app", ""))
	builtinSend(t, ws, diffNamespaces.merge("app", `metadata: {finalizers: null}`))
	ws.Do(t, framework.Admin, diffNamespaces.get("app").Request).WantCode(t, http.StatusNotFound)
}

func TestBuiltinNamespaceWithoutFinalizersIsEmptiedToo(t *testing.T) {
	t.Parallel()
	ws, widgets := framework.NewWorkspace(t), diffKind{"diff.example.com/v1", "Widget", "widgets", "app"}
	builtinSend(t, ws, diffCRDs.create("widgets.diff.example.com", diffCRD("Widget", "Namespaced", diffVersion(`{type: object}`))))
	builtinSend(t, ws, diffNamespaces.create("app", ""))
	builtinSend(t, ws, widgets.create("a", ""))
	builtinSend(t, ws, diffNamespaces.put("app/finalize", `spec: {finalizers: []}`))
	builtinSend(t, ws, diffNamespaces.delete("app", ""))
	builtinAwaitNamespaceGone(t, ws, "app")
	ws.Do(t, framework.Admin, widgets.get("a").Request).WantStatus(t, http.StatusNotFound, `"a" not found`)
}

func TestBuiltinStandardNamespacesStay(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	builtinSend(t, ws, diffNamespaces.create("kube-system", ""))
	builtinSend(t, ws, diffNamespaces.create("kube-public", ""))
	for _, name := range []string{"default", "kube-system", "kube-public"} {
		ws.Do(t, framework.Admin, diffNamespaces.delete(name, "").Request).WantStatus(t, http.StatusForbidden, name)
	}
}

func TestBuiltinNamespaceDeletionLosesNoRaceWithCreates(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	configMaps := ws.Kube(framework.Admin).CoreV1().ConfigMaps("app")
	for round := range 10 {
		builtinSend(t, ws, diffNamespaces.create("app", ""))
		var started, stopped sync.WaitGroup
		for writer := range 8 {
			started.Add(1)
			stopped.Go(func() {
				for i := 0; ; i++ {
					_, err := configMaps.Create(t.Context(), markedConfigMap(fmt.Sprintf("c-%d-%d", writer, i), ""), metav1.CreateOptions{})
					if i == 0 {
						started.Done()
					}
					if err != nil {
						if !apierrors.IsNotFound(err) && !apierrors.HasStatusCause(err, corev1.NamespaceTerminatingCause) {
							t.Errorf("round %d: want a refusal that names the namespace, got: %v", round, err)
						}
						return
					}
				}
			})
		}
		started.Wait()
		builtinSend(t, ws, diffNamespaces.delete("app", ""))
		stopped.Wait()
		builtinAwaitNamespaceGone(t, ws, "app")

		left, err := configMaps.List(t.Context(), metav1.ListOptions{})
		framework.NoError(t, err, "list what is left")
		framework.WantEqual(t, "ConfigMaps that outlived their namespace", left.Items, nil)
	}
}

func TestBuiltinNamespaceDeletionResumesAfterACrash(t *testing.T) {
	t.Parallel()
	server := framework.StartServer(t)
	ws := server.NewWorkspace(t)
	builtinSend(t, ws, diffNamespaces.create("app", ""))
	builtinSend(t, ws, diffSecrets.in("app").create("a", `metadata: {finalizers: [example.com/content]}`))
	builtinSend(t, ws, diffNamespaces.delete("app", ""))
	builtinAwaitCondition(t, ws, "app", "NamespaceContentRemaining=True", "secrets (1)")

	server.Kill()
	server.Start(t)
	ws.Do(t, framework.Admin, diffSecrets.in("app").create("b", "").Request).WantStatus(t, http.StatusForbidden, "being terminated")
	builtinSend(t, ws, diffSecrets.in("app").merge("a", `metadata: {finalizers: null}`))
	builtinAwaitNamespaceGone(t, ws, "app")
}

func TestBuiltinEventsExpire(t *testing.T) {
	t.Parallel()
	ws := framework.StartServer(t, framework.Flags("--event-ttl=1s")).NewWorkspace(t)
	putConfigMap(t, ws, "lasting", "lasting")
	for i, kind := range builtinKinds() {
		if kind.kind == "Event" {
			name := fmt.Sprint("event-", i)
			builtinSend(t, ws, kind.create(name, kind.fields))
			framework.EventuallyGone(t, ws.Kube(framework.Admin).CoreV1().Events("default").Get, name)
		}
	}
	framework.WantEqual(t, "ConfigMaps", marksIn(t, ws), map[string]string{"lasting": "lasting"})
}
