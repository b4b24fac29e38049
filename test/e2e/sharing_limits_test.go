package e2e

import (
	"fmt"
	"strings"
	"testing"

	apisv1alpha2 "github.com/kcp-dev/sdk/apis/apis/v1alpha2"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/test/framework"
)

func TestSharingBoundSchemasAreNoRoomPastTheLimit(t *testing.T) {
	t.Parallel()
	server := framework.StartServer(t, framework.Flags("--tenant-limits=bytes=500Ki"))
	tenant := server.NewWorkspace(t)
	// Each export has a tenant of its own, as if one had deleted each schema after binding it.
	large := func(kind string) sharedAPI {
		api, s := sharingExport(t, server.NewWorkspace(t), kind), sharingSchema("large", kind, 10)
		s.Spec.Versions[0].Schema.Raw = fmt.Appendf(nil, `{"type":"object","description":%q}`, strings.Repeat("x", 200<<10))
		api.addSchema(t, s)
		api.edit(t, func(e *apisv1alpha2.APIExport) { e.Spec.Resources[0].Schema = s.Name })
		return api
	}
	carts, bills, toys := large("Cart"), large("Bill"), large("Toy")
	carts.bind(t, tenant)
	bills.bind(t, tenant)
	child := tenant.NewChild(t, "child")
	carts.bind(t, child)

	server.Restart(t)
	refused, err := toys.tryBind(t, tenant, framework.Admin, "toys")
	framework.NoError(t, err, "create a binding")
	framework.WantEqual(t, "its phase", refused.Status.Phase, apisv1alpha2.APIBindingPhaseBinding)
	framework.WantContains(t, fmt.Sprint(refused.Status.Conditions), tenant.Path, "512000 bytes")
	toys.bind(t, server.NewWorkspace(t))

	framework.NoError(t, tenant.KCP(framework.Admin).ApisV1alpha2().APIBindings().Delete(t.Context(), "bills", metav1.DeleteOptions{}), "make room")
	sharingAwait(t, tenant, "toys", "Ready", "True")
}
