package e2e

import (
	"fmt"
	"net/http"
	"sync"
	"testing"

	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/test/framework"
)

func crdAwaitEstablished(t *testing.T, ws *framework.Workspace, name string) {
	t.Helper()
	framework.Eventually(t, name+" is established", func() error {
		crd, err := crdsIn(ws).Get(t.Context(), name, metav1.GetOptions{})
		if err == nil && crdCondition(crd, apiextensionsv1.Established) != "True InitialNamesAccepted" {
			err = fmt.Errorf("conditions: %v", crd.Status.Conditions)
		}
		return err
	})
}

func TestCRDNameGoesToTheFirstAndThenToTheNext(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	crdCreate(t, ws, crdOpen("example.com", "widgets", "Widget"))
	rival := crdCreate(t, ws, crdOpen("example.com", "rivals", "Widget"))
	framework.WantEqual(t, "NamesAccepted", crdCondition(rival, apiextensionsv1.NamesAccepted), "False ListKindConflict")
	framework.WantEqual(t, "Established", crdCondition(rival, apiextensionsv1.Established), "False NotAccepted")
	elsewhere := crdCreate(t, ws, crdOpen("example.org", "rivals", "Widget"))
	framework.WantEqual(t, "in another group", crdCondition(elsewhere, apiextensionsv1.NamesAccepted), "True NoConflicts")

	forged := crdPatch(t, ws, rival.Name, `[
		{"op": "replace", "path": "/status/conditions", "value": [{"type": "Established", "status": "True"}, {"type": "Mine", "status": "True", "reason": "Set"}]},
		{"op": "add", "path": "/status/acceptedNames/kind", "value": "Widget"}]`, "status")
	framework.WantEqual(t, "Established after a write to the status", crdCondition(forged, apiextensionsv1.Established), "False NotAccepted")
	framework.WantEqual(t, "the accepted kind", forged.Status.AcceptedNames.Kind, "")
	framework.WantEqual(t, "the tenant's own condition", crdCondition(forged, "Mine"), "True Set")
	rivals := framework.Request{Path: "/apis/example.com/v1/rivals"}
	ws.Do(t, framework.Admin, rivals).WantCode(t, http.StatusNotFound)

	framework.NoError(t, crdsIn(ws).Delete(t.Context(), crdWidgetsName, metav1.DeleteOptions{}), "delete the first CRD")
	crdAwaitEstablished(t, ws, rival.Name)
	ws.Do(t, framework.Admin, rivals).WantCode(t, http.StatusOK)
}

func TestCRDStaysServedWhileAShortNameConflicts(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	crdCreate(t, ws, crdWidgets(t))
	name := crdCreate(t, ws, crdOpen("example.com", "gadgets", "Gadget")).Name
	gadgets := crdPatch(t, ws, name, `[{"op": "add", "path": "/spec/names/shortNames", "value": ["wd"]}]`)
	framework.WantEqual(t, "NamesAccepted", crdCondition(gadgets, apiextensionsv1.NamesAccepted), "False ShortNamesConflict")
	ws.Do(t, framework.Admin, framework.Request{Path: "/apis/example.com/v1/gadgets"}).WantCode(t, http.StatusOK)

	crdPatch(t, ws, crdWidgetsName, `[{"op": "remove", "path": "/spec/names/shortNames"}]`)
	gadgets, err := crdsIn(ws).Get(t.Context(), name, metav1.GetOptions{})
	framework.NoError(t, err, "get the CRD")
	framework.WantEqual(t, "short names", gadgets.Status.AcceptedNames.ShortNames, []string{"wd"})
}

func TestCRDConcurrentCreatesGiveAKindToOne(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	const rivals = 12
	answers, errs := make([]*crdObject, rivals), make([]error, rivals)
	var creating sync.WaitGroup
	for i := range rivals {
		creating.Go(func() {
			answers[i], errs[i] = crdsIn(ws).Create(t.Context(), crdOpen("example.com", fmt.Sprintf("rivals%d", i), "Rival"), metav1.CreateOptions{})
		})
	}
	creating.Wait()

	verdicts := map[string]int{}
	for i, crd := range answers {
		framework.NoError(t, errs[i], "create CRD %d", i)
		verdicts[crdCondition(crd, apiextensionsv1.Established)]++
	}
	framework.WantEqual(t, "the answers", verdicts, map[string]int{"True InitialNamesAccepted": 1, "False NotAccepted": rivals - 1})
}
