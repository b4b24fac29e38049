package e2e

import (
	"encoding/pem"
	"net/http"
	"testing"

	apisv1alpha1 "github.com/kcp-dev/sdk/apis/apis/v1alpha1"
	apisv1alpha2 "github.com/kcp-dev/sdk/apis/apis/v1alpha2"
	authorizationv1 "k8s.io/api/authorization/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/watch"
	"k8s.io/client-go/dynamic"

	"arbor.dev/arbor/test/framework"
)

func TestSharingWithoutConsentEveryVerbIsRefused(t *testing.T) {
	t.Parallel()
	claim := sharingClaim("", "configmaps", "*")
	api := sharingExport(t, framework.NewWorkspace(t), "Cart", claim)
	rejection := sharingAccept(claim, nil)
	rejection.State = apisv1alpha2.ClaimRejected
	former := api.consumer(t, sharingAccept(claim, nil))
	bindings := former.KCP(framework.Admin).ApisV1alpha2().APIBindings()
	framework.NoError(t, bindings.Delete(t.Context(), "carts", metav1.DeleteOptions{}), "delete the binding")
	framework.EventuallyGone(t, bindings.Get, "carts")

	const body = `{"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "kept"}}`
	for ws, refusal := range map[*framework.Workspace]string{api.Workspace: "has not bound", former: "has not bound", api.consumer(t, rejection): "has not accepted"} {
		sharingAddConfigMap(t, ws, "kept", nil)
		for _, request := range []framework.Request{
			{Path: configMapsPath + "/kept"},
			{Path: configMapsPath},
			{Path: configMapsPath + "?watch=true&timeoutSeconds=1"},
			{Method: http.MethodPost, Path: configMapsPath, Body: body},
			{Method: http.MethodPut, Path: configMapsPath + "/kept", Body: body},
			typedRequest(http.MethodPatch, configMapsPath+"/kept", string(types.MergePatchType), body),
			typedRequest(http.MethodPatch, configMapsPath+"/kept?fieldManager=m", string(types.ApplyPatchType), body),
			{Method: http.MethodDelete, Path: configMapsPath + "/kept"},
			{Method: http.MethodDelete, Path: configMapsPath},
		} {
			framework.Do(t, api.endpoint(framework.Admin, ws.ID), request).WantStatus(t, http.StatusForbidden, refusal)
		}
	}
	framework.WantEqual(t, "what is listed", sharingNames(t, dynamic.NewForConfigOrDie(api.endpoint(framework.Admin, "*")).Resource(sharingConfigMaps)), nil)
}

func TestSharingPatchIsNeitherCreateNorDelete(t *testing.T) {
	t.Parallel()
	claim, patching := sharingClaim("", "configmaps", "*"), sharingClaim("", "configmaps", "patch")
	api := sharingExport(t, framework.NewWorkspace(t), "Cart", claim)
	ws := api.consumer(t, sharingAccept(patching, nil))
	sharingAddConfigMap(t, ws, "kept", nil)
	configMaps := api.kube(ws.ID).CoreV1().ConfigMaps("default")
	patch := func(metadata string) error {
		_, err := configMaps.Patch(t.Context(), "kept", types.MergePatchType, []byte(`{"metadata":`+metadata+`}`), metav1.PatchOptions{})
		return err
	}
	const absentOwner = `{"ownerReferences":[{"apiVersion":"v1","kind":"ConfigMap","name":"absent","uid":"1"}]}`

	framework.NoError(t, patch(`{"labels":{"a":"b"}}`), "patch")
	framework.WantStatus(t, patch(absentOwner), http.StatusForbidden, "ownerReferences")
	_, err := configMaps.Patch(t.Context(), "new", types.ApplyPatchType, []byte(`{"apiVersion":"v1","kind":"ConfigMap","metadata":{"name":"new"}}`), metav1.PatchOptions{FieldManager: "m"})
	framework.WantStatus(t, err, http.StatusForbidden)

	sharingAnswer(t, ws, "carts", sharingAccept(claim, nil))
	framework.NoError(t, patch(absentOwner), "set an owner with the verb delete")
}

// Each cart is converted when it is read, so the webhook's calls count what the server has read.
func TestSharingClaimReadsNothingOfOtherWorkspaces(t *testing.T) {
	t.Parallel()
	shop, converter := sharingExport(t, framework.NewWorkspace(t), "Cart"), crdStartConverter(t)
	s := sharingSchema("converted", "Cart", 10)
	second := s.Spec.Versions[0]
	second.Name, second.Storage = "v2", false
	s.Spec.Versions = append(s.Spec.Versions, second)
	s.Spec.Conversion = &apisv1alpha1.CustomResourceConversion{Strategy: "Webhook", Webhook: &apisv1alpha1.WebhookConversion{
		ConversionReviewVersions: []string{"v1"},
		ClientConfig:             &apisv1alpha1.WebhookClientConfig{URL: converter.URL, CABundle: pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: converter.Certificate().Raw})},
	}}
	shop.addSchema(t, s)
	shop.edit(t, func(e *apisv1alpha2.APIExport) { e.Spec.Resources[0].Schema = s.Name })
	claim := sharingClaim(sharingGroup, "carts", "list", "watch")
	claim.IdentityHash = shop.identity
	billing := sharingExport(t, shop.Workspace, "Bill", claim)
	stranger, willing := shop.consumer(t), billing.consumer(t, sharingAccept(claim, nil))
	shop.bind(t, willing)
	sharingAddCart(t, stranger, "before")

	carts := dynamic.NewForConfigOrDie(billing.endpoint(framework.Admin, "*")).Resource(sharingCarts.GroupResource().WithVersion("v2"))
	framework.WantEqual(t, "the pages", sharingNames(t, carts), nil)
	list, err := carts.List(t.Context(), metav1.ListOptions{})
	framework.NoError(t, err, "list")
	framework.WantEqual(t, "the number of carts", len(list.Items), 0)
	w, err := carts.Watch(t.Context(), metav1.ListOptions{})
	framework.NoError(t, err, "watch")
	defer w.Stop()
	for i, name := range []string{"first", "second"} {
		sharingAddCart(t, stranger, "beside-"+name)
		sharingAddCart(t, willing, name)
		framework.WantEqual(t, "the next cart", framework.NextEvent(t, w).Object.(metav1.Object).GetName(), name)
		framework.WantEqual(t, "the conversions", converter.calls.Load(), int64(i+1))
	}
}

func TestSharingProviderSeesItsBindingsComeAndGo(t *testing.T) {
	t.Parallel()
	api := sharingExport(t, framework.NewWorkspace(t), "Cart")
	ws := api.consumer(t)
	sharingExport(t, api.Workspace, "Bill").bind(t, ws)
	w, err := dynamic.NewForConfigOrDie(api.endpoint(framework.Admin, "*")).Resource(apisv1alpha2.SchemeGroupVersion.WithResource("apibindings")).Watch(t.Context(), metav1.ListOptions{})
	framework.NoError(t, err, "watch")
	defer w.Stop()
	event := framework.NextEvent(t, w)
	framework.NoError(t, ws.KCP(framework.Admin).ApisV1alpha2().APIBindings().Delete(t.Context(), "carts", metav1.DeleteOptions{}), "delete the binding")
	for ; event.Type != watch.Deleted; event = framework.NextEvent(t, w) {
		framework.WantEqual(t, "the binding", event.Object.(metav1.Object).GetName(), "carts")
	}
}

func TestSharingProvidersReviewsKnowItsPolicy(t *testing.T) {
	t.Parallel()
	claim := sharingClaim(authorizationv1.GroupName, "subjectaccessreviews", "create")
	api := sharingExport(t, framework.NewWorkspace(t), "Cart", claim)
	api.Bind(t, framework.GroupSubject("apis.kcp.io:binding:system:authenticated"), api.NewRole(t, framework.Rule(sharingGroup, "carts", "get")))
	api.edit(t, func(e *apisv1alpha2.APIExport) {
		e.Spec.MaximalPermissionPolicy = &apisv1alpha2.MaximalPermissionPolicy{Local: &apisv1alpha2.LocalAPIExportPolicy{}}
	})
	ws := api.consumer(t, sharingAccept(claim, nil))
	ws.Grant(t, framework.Alice, "cluster-admin")
	for verb, want := range map[string]bool{"get": true, "delete": false} {
		review, err := api.kube(ws.ID).AuthorizationV1().SubjectAccessReviews().Create(t.Context(), &authorizationv1.SubjectAccessReview{Spec: authorizationv1.SubjectAccessReviewSpec{
			User: framework.Alice.Name, Groups: []string{"system:authenticated"},
			ResourceAttributes: &authorizationv1.ResourceAttributes{Verb: verb, Group: sharingGroup, Resource: "carts"},
		}}, metav1.CreateOptions{})
		framework.NoError(t, err, "ask")
		framework.WantEqual(t, "whether Alice may "+verb, review.Status.Allowed, want)
	}
	_, err := sharingCartsAt(api.endpoint(framework.Admin, ws.ID)).Apply(t.Context(), "own", sharingCart("own", 1), metav1.ApplyOptions{FieldManager: "m"})
	framework.NoError(t, err, "create by an apply, as the provider")
}
