package e2e

import (
	"fmt"
	"testing"

	admissionv1 "k8s.io/api/admission/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/test/framework"
)

func TestSharingProvidersWebhookSeesItsKindsAlone(t *testing.T) {
	t.Parallel()
	api := sharingExport(t, framework.NewWorkspace(t), "Cart")
	ws, custom := api.consumer(t), framework.NewWorkspace(t)
	_, err := sharingCreateCRD(t, custom)
	framework.NoError(t, err, "create a CRD of the same name")
	hook := webhookServe(t, func(map[string]string) admissionv1.AdmissionResponse {
		return webhookPatch(`[{"op": "replace", "path": "/spec/size", "value": 7}]`)
	})
	rule := "{operations: [CREATE], apiGroups: ['*'], apiVersions: ['*'], resources: [carts, configmaps]}"
	api.Kubectl(t, framework.Admin).Apply(hook.configuration("Mutating", "resize", rule, "failurePolicy: Fail"))

	sharingAddConfigMap(t, ws, "unseen", nil)
	sharingAddCart(t, custom, "unseen")
	cart, err := sharingCartsIn(ws).Create(t.Context(), sharingCart("seen", 1), metav1.CreateOptions{})
	framework.NoError(t, err, "create a cart")
	framework.WantEqual(t, "its spec", fmt.Sprint(cart.Object["spec"]), "map[size:7]")
	seen := hook.take()
	framework.WantEqual(t, "the number of calls", len(seen), 1)
	framework.WantContains(t, string(seen[0].Object.Raw), `"kcp.io/cluster":"`+ws.ID+`"`)

	// A webhook that its provider has abandoned holds nobody up.
	hook.Close()
	framework.NoError(t, api.KCP(framework.Admin).ApisV1alpha2().APIExports().Delete(t.Context(), "carts", metav1.DeleteOptions{}), "delete the export")
	sharingAddCart(t, ws, "afterwards")
}
