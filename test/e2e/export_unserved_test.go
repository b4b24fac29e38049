package e2e

import (
	"path/filepath"
	"testing"

	apisv1alpha2 "github.com/kcp-dev/sdk/apis/apis/v1alpha2"

	"arbor.dev/arbor/test/framework"
)

func TestExportReportsAnUnservedCRD(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	crd := crdCreate(t, ws, crdOpen("example.com", "widgets", "Widget"))
	crdPut(t, crdWidgetsIn(ws, "v1", "default"), crdWidget("widget", nil))
	// This one never got its names, so it has no objects to miss.
	crdCreate(t, ws, crdOpen("example.com", "rivals", "Widget"))
	exportTo(t, ws, framework.Admin)

	crdPatch(t, ws, crd.Name, `[{"op":"replace","path":"/spec/versions/0/served","value":false}]`)
	exportWantUnserved(t, ws, crd.Name)
}

func TestExportReportsAnUnservedBoundResource(t *testing.T) {
	t.Parallel()
	api := sharingExport(t, framework.NewWorkspace(t), "Cart")
	ws := api.consumer(t)
	sharingAddCart(t, ws, "cart")
	unserved := sharingSchema("v2", "Cart", 10)
	unserved.Spec.Versions[0].Served = false
	api.addSchema(t, unserved)
	api.edit(t, func(e *apisv1alpha2.APIExport) { e.Spec.Resources[0].Schema = unserved.Name })
	ws.Kubectl(t, framework.Admin).Run("wait", "apibinding/carts", "--for=jsonpath={.status.boundResources[0].schema.name}="+unserved.Name)
	exportWantUnserved(t, ws, sharingCarts.GroupResource().String())
}

func exportWantUnserved(t *testing.T, ws *framework.Workspace, resource string) {
	t.Helper()
	kubectl, file, gap := ws.Kubectl(t, framework.Admin), filepath.Join(t.TempDir(), "the.export"), "serves no version of "+resource
	framework.WantContains(t, kubectl.Fail("ws", "export", "--output", file), gap, "--partial")
	framework.WantContains(t, kubectl.Try("ws", "export", "--output", file, "--partial").String(), "exited with 0", gap)
	exportParent(t, ws.Server, framework.Bob).Kubectl(t, framework.Admin).Run("ws", "import", file)
}
