package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"

	apisv1alpha1 "github.com/kcp-dev/sdk/apis/apis/v1alpha1"
	apisv1alpha2 "github.com/kcp-dev/sdk/apis/apis/v1alpha2"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apiextensions-apiserver/pkg/apihelpers"
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"arbor.dev/arbor/test/framework"
)

func TestSharingBoundAPIBehavesAsACRD(t *testing.T) {
	t.Parallel()
	api, ws := sharingExport(t, framework.NewWorkspace(t), "Cart"), framework.NewWorkspace(t)
	binding := api.bind(t, ws)
	framework.WantEqual(t, "the export's cluster", binding.Status.APIExportClusterName, api.ID)
	framework.WantEqual(t, "the bound identity", binding.Status.BoundResources[0].Schema.IdentityHash, api.identity)
	framework.WantEqual(t, "Ready", sharingState(binding.Status.Conditions, "Ready"), "True")

	carts := sharingCartsIn(ws)
	cart, err := carts.Create(t.Context(), sharingCart("first", 1), metav1.CreateOptions{})
	framework.NoError(t, err, "create a cart at once")
	framework.WantStatus(t, sharingTryCart(t, carts, "huge", 11), http.StatusUnprocessableEntity, "spec.size")
	framework.WantStatus(t, sharingTryCart(t, sharingCartsIn(api.Workspace), "unbound", 1), http.StatusNotFound)
	for _, path := range []string{"/apis", "/apis/" + sharingGroup + "/v1", "/openapi/v2", "/openapi/v3/apis/" + sharingGroup + "/v1"} {
		framework.WantContains(t, ws.Do(t, framework.Admin, framework.Request{Path: path}).WantCode(t, http.StatusOK).Body, sharingGroup)
	}

	core := ws.Kube(framework.Admin).CoreV1()
	_, err = core.ResourceQuotas("default").Create(t.Context(), &corev1.ResourceQuota{
		ObjectMeta: metav1.ObjectMeta{Name: "one"}, Spec: corev1.ResourceQuotaSpec{Hard: corev1.ResourceList{"count/carts." + sharingGroup: resource.MustParse("1")}},
	}, metav1.CreateOptions{})
	framework.NoError(t, err, "create a quota")
	framework.WantStatus(t, sharingTryCart(t, carts, "second", 1), http.StatusForbidden, "exceeded quota")

	owned := &corev1.ConfigMap{ObjectMeta: metav1.ObjectMeta{Name: "owned", OwnerReferences: []metav1.OwnerReference{*metav1.NewControllerRef(cart, cart.GroupVersionKind())}}}
	_, err = core.ConfigMaps("default").Create(t.Context(), owned, metav1.CreateOptions{})
	framework.NoError(t, err, "create a dependent")
	framework.NoError(t, carts.Delete(t.Context(), "first", metav1.DeleteOptions{}), "delete its owner")
	framework.EventuallyGone(t, core.ConfigMaps("default").Get, "owned")
}

func TestSharingBindingTakesTheVerbBind(t *testing.T) {
	t.Parallel()
	secrets := sharingClaim("", "secrets", "get")
	api, ws := sharingExport(t, framework.NewWorkspace(t), "Cart", secrets), framework.NewWorkspace(t)
	ws.GrantRules(t, framework.Alice, framework.Rule("apis.kcp.io", "apibindings", "*"), framework.Rule("apis.kcp.io", "apibindings/status", "*"))

	refusals := map[string]bool{}
	for _, target := range []sharedAPI{api, {Workspace: api.Workspace, export: "absent"}, {Workspace: ws.Server.At("root:nowhere"), export: "carts"}} {
		_, err := target.tryBind(t, ws, framework.Alice, "b")
		framework.WantStatus(t, err, http.StatusForbidden, `"bind"`)
		refusals[strings.ReplaceAll(err.Error(), target.Path+":"+target.export, "")] = true
	}
	framework.WantEqual(t, "the number of different refusals", len(refusals), 1)

	api.Bind(t, framework.UserSubject(framework.Alice), api.NewRole(t, framework.Rule("apis.kcp.io", "apiexports", "bind")))
	_, err := api.tryBind(t, ws, framework.Alice, "b", sharingAccept(secrets, nil))
	framework.WantStatus(t, err, http.StatusForbidden, "cannot get secrets")
	_, err = api.tryBind(t, ws, framework.Alice, "b")
	framework.NoError(t, err, "bind with the verb")

	bindings := ws.KCP(framework.Alice).ApisV1alpha2().APIBindings()
	forged := []byte(`{"status":{"apiExportClusterName":"root","boundResources":[]}}`)
	_, err = bindings.Patch(t.Context(), "b", types.MergePatchType, forged, metav1.PatchOptions{}, "status")
	framework.WantStatus(t, err, http.StatusUnprocessableEntity, "server alone")
	b, err := bindings.Patch(t.Context(), "b", types.MergePatchType, forged, metav1.PatchOptions{})
	framework.NoError(t, err, "send a status with the object")
	framework.WantEqual(t, "the export's cluster", b.Status.APIExportClusterName, api.ID)
	_, err = bindings.Patch(t.Context(), "b", types.MergePatchType, []byte(`{"spec":{"reference":{"export":{"name":"other"}}}}`), metav1.PatchOptions{})
	framework.WantStatus(t, err, http.StatusUnprocessableEntity, "spec.reference", "immutable")
}

func TestSharingFirstKeepsTheName(t *testing.T) {
	t.Parallel()
	first, second := sharingExport(t, framework.NewWorkspace(t), "Cart"), sharingExport(t, framework.NewWorkspace(t), "Cart")
	ws := first.consumer(t)
	sharingAddCart(t, ws, "mine")
	bindings := ws.KCP(framework.Admin).ApisV1alpha2().APIBindings()

	crd, err := sharingCreateCRD(t, ws)
	framework.NoError(t, err, "create a CRD of the same name")
	framework.WantEqual(t, "its names are accepted", apihelpers.IsCRDConditionTrue(crd, apiextensionsv1.NamesAccepted), false)
	late, err := second.tryBind(t, ws, framework.Admin, "late")
	framework.NoError(t, err, "bind another export of the same name")
	framework.WantEqual(t, "its condition", sharingState(late.Status.Conditions, apisv1alpha2.InitialBindingCompleted), "NamingConflicts")
	framework.WantEqual(t, "the carts", sharingNames(t, sharingCartsIn(ws)), []string{"mine"})

	framework.NoError(t, bindings.Delete(t.Context(), "carts", metav1.DeleteOptions{}), "delete the first binding")
	framework.Eventually(t, "the CRD, which has no maximum, is served", func() error { return sharingTryCart(t, sharingCartsIn(ws), "huge", 99) })
	framework.WantEqual(t, "the carts", sharingNames(t, sharingCartsIn(ws)), []string{"huge"})
	framework.NoError(t, sharingCRDs(ws).Delete(t.Context(), crd.Name, metav1.DeleteOptions{}), "delete the CRD")
	sharingAwait(t, ws, "late", "Ready", "True")
	framework.WantEqual(t, "the carts", sharingNames(t, sharingCartsIn(ws)), nil)
}

func TestSharingConcurrentClaimantsGetOneName(t *testing.T) {
	t.Parallel()
	replicas := framework.StartReplicas(t, framework.StartEtcd(t).URL)
	api := sharingExport(t, replicas[0].NewWorkspace(t), "Cart")
	for round := range 8 {
		ws := replicas[0].NewWorkspace(t)
		// The other replica may be a moment behind, and must know the workspace before the race.
		framework.Eventually(t, "both replicas serve the workspace", func() error {
			_, err := sharingCRDs(ws.Via(replicas[1].Server)).List(t.Context(), metav1.ListOptions{})
			return err
		})
		var (
			racing sync.WaitGroup
			errs   [4]error
		)
		for i := range 3 {
			racing.Go(func() { _, errs[i] = api.tryBind(t, ws.Via(replicas[i%2].Server), framework.Admin, fmt.Sprint("b", i)) })
		}
		racing.Go(func() { _, errs[3] = sharingCreateCRD(t, ws.Via(replicas[round%2].Server)) })
		racing.Wait()
		framework.WantEqual(t, "the errors", errs, [4]error{})

		framework.Eventually(t, "one holds the name, and the others know", func() error {
			crd, err := sharingCRDs(ws).Get(t.Context(), sharingCarts.GroupResource().String(), metav1.GetOptions{})
			framework.NoError(t, err, "get the CRD")
			list, err := ws.KCP(framework.Admin).ApisV1alpha2().APIBindings().List(t.Context(), metav1.ListOptions{})
			framework.NoError(t, err, "list the bindings")
			states := map[string]int{}
			for _, b := range list.Items {
				states[sharingState(b.Status.Conditions, apisv1alpha2.InitialBindingCompleted)]++
			}
			if apihelpers.IsCRDConditionTrue(crd, apiextensionsv1.Established) {
				states["True"]++
			}
			if states["True"] > 1 {
				t.Fatalf("more than one holds the name: %v", states)
			}
			if states["True"] == 0 || states["WaitingForEstablished"] > 0 {
				return fmt.Errorf("the states are %v", states)
			}
			return nil
		})
	}
}

func TestSharingNewSchemaReachesConsumers(t *testing.T) {
	t.Parallel()
	api, ws := sharingExport(t, framework.NewWorkspace(t), "Cart"), framework.NewWorkspace(t)
	api.bind(t, ws)
	sharingAddCart(t, ws, "old")
	use := func(s *apisv1alpha1.APIResourceSchema) {
		api.addSchema(t, s)
		api.edit(t, func(e *apisv1alpha2.APIExport) { e.Spec.Resources[0].Schema = s.Name })
	}

	use(sharingSchema("v2", "Cart", 7001))
	framework.Eventually(t, "the new maximum holds", func() error { return sharingTryCart(t, sharingCartsIn(ws), "large", 7001) })
	kept := func() (count int) {
		list, err := ws.Owner().At("system:bound-schemas").KCP(framework.ShardAdmin).ApisV1alpha1().APIResourceSchemas().List(t.Context(), metav1.ListOptions{})
		framework.NoError(t, err, "list the shard's own schemas")
		for _, s := range list.Items {
			count += strings.Count(string(s.Spec.Versions[0].Schema.Raw), `"maximum":7001`)
		}
		return count
	}
	api.bind(t, ws.Server.NewWorkspace(t, framework.OnShard(ws.Shard)))
	framework.WantEqual(t, "the copies for two consumers", kept(), 1)

	rescoped := sharingSchema("v3", "Cart", 10)
	rescoped.Spec.Scope = apiextensionsv1.ClusterScoped
	use(rescoped)
	sharingAwait(t, ws, "carts", apisv1alpha2.BindingUpToDate, "APIResourceSchemaInvalid")
	framework.WantEqual(t, "the carts", sharingNames(t, sharingCartsIn(ws)), []string{"large", "old"})

	renamed := sharingSchema("v4", "Cart", 10)
	renamed.Spec.Versions[0].Name = "v2"
	use(renamed)
	sharingAwait(t, ws, "carts", apisv1alpha2.BindingUpToDate, "True")
	inV2 := ws.Dynamic(framework.Admin).Resource(sharingCarts.GroupResource().WithVersion("v2")).Namespace("default")
	framework.WantEqual(t, "the carts, whose version is gone", sharingNames(t, inV2), []string{"large", "old"})
	_, err := inV2.Patch(t.Context(), "old", types.MergePatchType, []byte(`{"spec":{"size":2}}`), metav1.PatchOptions{})
	framework.NoError(t, err, "change one")
	framework.Eventually(t, "the unused schema is collected", func() error {
		if kept() > 0 {
			return errors.New("it is still there")
		}
		return nil
	})
}

func TestSharingDeletingABindingDeletesItsObjects(t *testing.T) {
	t.Parallel()
	api := sharingExport(t, framework.NewWorkspace(t), "Cart")
	ws, doomed := api.consumer(t), api.consumer(t)
	finalize := func(cluster, finalizers string) {
		_, err := sharingCartsAt(api.endpoint(framework.Admin, cluster)).Patch(t.Context(), "held", types.MergePatchType, []byte(`{"metadata":{"finalizers":`+finalizers+`}}`), metav1.PatchOptions{})
		framework.NoError(t, err, "set the finalizers as the provider")
	}
	for _, consumer := range []*framework.Workspace{ws, doomed} {
		sharingAddCart(t, consumer, "plain")
		sharingAddCart(t, consumer, "held")
		finalize(consumer.ID, `["example.com/hold"]`)
	}

	bindings := ws.KCP(framework.Admin).ApisV1alpha2().APIBindings()
	framework.NoError(t, bindings.Delete(t.Context(), "carts", metav1.DeleteOptions{}), "delete the binding")
	framework.WantStatus(t, sharingTryCart(t, sharingCartsIn(ws), "new", 1), http.StatusForbidden, "terminating")
	sharingAwait(t, ws, "carts", apisv1alpha2.BindingResourceDeleteSuccess, "SomeFinalizersRemain")
	b, err := bindings.Patch(t.Context(), "carts", types.MergePatchType, []byte(`{"metadata":{"finalizers":null}}`), metav1.PatchOptions{})
	framework.NoError(t, err, "try to strip the binding's finalizer")
	framework.WantEqual(t, "its finalizers", len(b.Finalizers), 1)
	finalize(ws.ID, "null")
	framework.EventuallyGone(t, bindings.Get, "carts")
	api.bind(t, ws)
	framework.WantEqual(t, "the carts after binding again", sharingNames(t, sharingCartsIn(ws)), nil)

	framework.NoError(t, doomed.Parent.KCP(framework.Admin).TenancyV1alpha1().Workspaces().Delete(t.Context(), doomed.Name, metav1.DeleteOptions{}), "delete a consumer")
	framework.Eventually(t, "its plain cart is gone", func() error {
		if _, err := sharingCartsIn(doomed).Get(t.Context(), "plain", metav1.GetOptions{}); !apierrors.IsNotFound(err) {
			return fmt.Errorf("a get gave %v", err)
		}
		return nil
	})
	finalize(doomed.ID, "null")
	doomed.WaitUntilGone(t)
	framework.WantEqual(t, "the carts everywhere", sharingNames(t, sharingCartsAt(api.endpoint(framework.Admin, "*"))), nil)
}

func TestSharingConsumersOutliveTheProvider(t *testing.T) {
	t.Parallel()
	claim, parent := sharingClaim("", "configmaps", "*"), framework.NewWorkspace(t)
	api := sharingExport(t, parent.NewChild(t, "provider", framework.OnShard(parent.Shard)), "Cart", claim)
	ws := api.consumer(t, sharingAccept(claim, nil))
	sharingAddCart(t, ws, "kept")

	framework.NoError(t, api.KCP(framework.Admin).ApisV1alpha2().APIExports().Delete(t.Context(), "carts", metav1.DeleteOptions{}), "delete the export")
	sharingAwait(t, ws, "carts", apisv1alpha2.APIExportValid, "APIExportNotFound")
	api.GrantRules(t, framework.Bob, framework.Rule("apis.kcp.io", "apiexports", "*"))
	_, err := api.KCP(framework.Bob).ApisV1alpha2().APIExports().Create(t.Context(), sharingExportOf("Cart", claim), metav1.CreateOptions{})
	framework.WantStatus(t, err, http.StatusForbidden, "cannot get the Secret kcp-system/carts")
	_, err = api.KCP(framework.Admin).ApisV1alpha2().APIExports().Create(t.Context(), sharingExportOf("Cart", claim), metav1.CreateOptions{})
	framework.NoError(t, err, "restore the export")
	sharingAwait(t, ws, "carts", apisv1alpha2.APIExportValid, "True")

	key, err := api.Kube(framework.Admin).CoreV1().Secrets("kcp-system").Get(t.Context(), "carts", metav1.GetOptions{})
	framework.NoError(t, err, "read the identity")
	api.Delete(t)
	sharingAwait(t, ws, "carts", apisv1alpha2.APIExportValid, "APIExportNotFound")
	sharingAddCart(t, ws, "later")

	// The same path, name and key, in another workspace.
	successor := parent.NewChild(t, "provider", framework.OnShard(parent.Shard))
	core := successor.Kube(framework.Admin).CoreV1()
	_, err = core.Namespaces().Create(t.Context(), &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: "kcp-system"}}, metav1.CreateOptions{})
	framework.NoError(t, err, "create the namespace")
	_, err = core.Secrets("kcp-system").Create(t.Context(), &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Name: "carts"}, Data: key.Data}, metav1.CreateOptions{})
	framework.NoError(t, err, "copy the key")
	other := sharingExport(t, successor, "Cart", claim)
	framework.WantEqual(t, "the carts that the successor sees", sharingNames(t, sharingCartsAt(other.endpoint(framework.Admin, "*"))), nil)
	_, err = other.kube(ws.ID).CoreV1().ConfigMaps("").List(t.Context(), metav1.ListOptions{})
	framework.WantStatus(t, err, http.StatusForbidden, "has not bound")

	framework.WantEqual(t, "the consumer's carts", sharingNames(t, sharingCartsIn(ws)), []string{"kept", "later"})
	ws.Delete(t)
}

func TestSharingRefusesBadInput(t *testing.T) {
	t.Parallel()
	api := sharingExport(t, framework.NewWorkspace(t), "Cart")
	const exports, schemas, bindings = "v1alpha2/apiexports", "v1alpha1/apiresourceschemas", "v1alpha2/apibindings"
	schema := func(group, more, props string) string {
		return `{"group":"` + group + `","scope":"Cluster","names":{"plural":"toys","kind":"Toy"},` + more + `"versions":[{"name":"v1","served":true,"storage":true,"schema":` + props + `}]}`
	}
	for _, c := range []struct{ resource, name, spec, want string }{
		{schemas, "toys", schema("a.io", "", `{"type":"object"}`), "such as v1.toys.a.io"},
		{schemas, "v1.toys.apis.kcp.io", schema("apis.kcp.io", "", `{"type":"object"}`), "built-in group"},
		{schemas, "v1.toys.a.io", schema("a.io", "", `{"type":"object","properties":{"x":{}}}`), "spec.versions[0].schema.properties[x].type"},
		{schemas, "v1.toys.a.io", schema("a.io", "", `{"openAPIV3Schema":{"type":"object"}}`), "openAPIV3Schema"},
		{schemas, "v1.toys.a.io", schema("a.io", `"nameValidation":"PathSegmentName",`, `{"type":"object"}`), "spec.nameValidation"},
		{exports, "e", `{"resources":[{"name":"toys","group":"a.io","schema":"v1.carts.a.io"}]}`, "spec.resources[0].schema"},
		{exports, "e", `{"resources":[{"name":"toys","group":"a.io","schema":"v1.toys.a.io","storage":{"virtual":{}}}]}`, "storage.virtual"},
		{exports, "e", `{"permissionClaims":[{"resource":"toys","group":"a.io","verbs":["get"]}]}`, "identityHash"},
		{exports, "e", `{"permissionClaims":[{"resource":"serviceaccounts","verbs":["impersonate"]}]}`, "verbs[0]"},
		{exports, "e", `{"permissionClaims":[{"resource":"serviceaccounts/token","verbs":["create"]}]}`, "permissionClaims[0].resource"},
		{exports, "e", `{"permissionClaims":[{"resource":"apibindings","group":"apis.kcp.io","verbs":["update"]}]}`, "verbs[0]"},
		{exports, "e", `{"identity":{"secretRef":{"name":"x"}}}`, "secretRef.namespace"},
		{bindings, "b", `{}`, "spec.reference.export"},
		{bindings, "b", `{"reference":{"export":{"name":"carts","path":"*"}}}`, "export.path"},
		{bindings, "b", `{"reference":{"export":{"name":"carts"}},"permissionClaims":[{"resource":"secrets","verbs":["get"],"state":"Accepted"}]}`, "matchAll"},
	} {
		request := framework.Request{Method: http.MethodPost, Path: "/apis/apis.kcp.io/" + c.resource, Body: `{"metadata":{"name":"` + c.name + `"},"spec":` + c.spec + `}`}
		api.Do(t, framework.Admin, request).WantStatus(t, http.StatusUnprocessableEntity, c.want)
	}
	_, err := api.KCP(framework.Admin).ApisV1alpha1().APIResourceSchemas().Patch(t.Context(), "v1.carts."+sharingGroup, types.MergePatchType, []byte(`{"spec":{"scope":"Cluster"}}`), metav1.PatchOptions{})
	framework.WantStatus(t, err, http.StatusUnprocessableEntity, "immutable")
}
