package e2e

import (
	"net/http"
	"testing"

	apisv1alpha2 "github.com/kcp-dev/sdk/apis/apis/v1alpha2"
	authenticationv1 "k8s.io/api/authentication/v1"
	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/watch"
	"k8s.io/client-go/dynamic"

	"arbor.dev/arbor/test/framework"
)

var sharingConfigMaps = corev1.SchemeGroupVersion.WithResource("configmaps")

func sharingConfigMap(name string, labels map[string]string) *corev1.ConfigMap {
	return &corev1.ConfigMap{ObjectMeta: metav1.ObjectMeta{Name: name, Labels: labels}}
}

func sharingAddConfigMap(t *testing.T, ws *framework.Workspace, name string, labels map[string]string) {
	t.Helper()
	_, err := ws.Kube(framework.Admin).CoreV1().ConfigMaps("default").Create(t.Context(), sharingConfigMap(name, labels), metav1.CreateOptions{})
	framework.NoError(t, err, "create the ConfigMap %s", name)
}

func TestSharingEndpointShowsOnlyItsOwnObjects(t *testing.T) {
	t.Parallel()
	api := sharingExport(t, framework.NewWorkspace(t), "Cart")
	rival := sharingExport(t, api.Server.NewWorkspace(t, framework.OnShard(api.Shard)), "Cart")
	one, two, foreign := api.consumer(t), api.consumer(t), rival.consumer(t)
	_, err := sharingCreateCRD(t, api.Workspace)
	framework.NoError(t, err, "create a CRD of the same name")
	for name, ws := range map[string]*framework.Workspace{"one": one, "foreign": foreign, "custom": api.Workspace} {
		sharingAddCart(t, ws, name)
	}

	everywhere := sharingCartsAt(api.endpoint(framework.Dave, "*"))
	_, err = everywhere.List(t.Context(), metav1.ListOptions{})
	framework.WantStatus(t, err, http.StatusForbidden, "apiexports/content")
	api.Bind(t, framework.UserSubject(framework.Dave), api.NewRole(t, framework.Rule("apis.kcp.io", "apiexports/content", "list", "watch", "create")))
	w, err := everywhere.Watch(t.Context(), metav1.ListOptions{})
	framework.NoError(t, err, "watch")
	defer w.Stop()
	framework.WantEqual(t, "the first cart's cluster", framework.NextEvent(t, w).Object.(metav1.Object).GetAnnotations()["kcp.io/cluster"], one.ID)

	inTwo := sharingCartsAt(api.endpoint(framework.Dave, two.ID))
	framework.NoError(t, sharingTryCart(t, inTwo, "two", 1), "create a cart as the provider")
	framework.WantEqual(t, "the next cart", framework.NextEvent(t, w).Object.(metav1.Object).GetName(), "two")
	framework.WantEqual(t, "all carts", sharingNames(t, everywhere), []string{"one", "two"})
	framework.WantStatus(t, inTwo.Delete(t.Context(), "two", metav1.DeleteOptions{}), http.StatusForbidden, "cannot delete the content")
	for _, cluster := range []string{foreign.ID, api.ID, "root", "system:admin", "nowhere"} {
		framework.WantStatus(t, sharingTryCart(t, sharingCartsAt(api.endpoint(framework.Admin, cluster)), "x", 1), http.StatusForbidden, "has not bound")
	}
	for _, cluster := range []string{"*", one.ID} {
		_, err = api.kube(cluster).CoreV1().Secrets("").List(t.Context(), metav1.ListOptions{})
		framework.WantStatus(t, err, http.StatusForbidden, "neither serves nor claims")
		bindings := dynamic.NewForConfigOrDie(api.endpoint(framework.Dave, cluster)).Resource(apisv1alpha2.SchemeGroupVersion.WithResource("apibindings"))
		framework.WantEqual(t, "the bindings", len(sharingNames(t, bindings)), map[string]int{"*": 2, one.ID: 1}[cluster])
	}
	framework.WantContains(t, framework.Do(t, api.endpoint(framework.Dave, one.ID), framework.Request{Path: "/openapi/v3/apis/" + sharingGroup + "/v1"}).Body, "How many fit.")
	framework.WantEqual(t, "kubectl's view", framework.NewKubectl(t, api.endpoint(framework.Dave, "*")).Run("api-resources", "-o", "name"), "apibindings.apis.kcp.io\ncarts."+sharingGroup)
}

func TestSharingClaimsHoldToVerbsAndSelector(t *testing.T) {
	t.Parallel()
	claim, ours := sharingClaim("", "configmaps", "*"), map[string]string{"owner": "shop"}
	api := sharingExport(t, framework.NewWorkspace(t), "Cart", claim)
	rejection := sharingAccept(claim, nil)
	rejection.State = apisv1alpha2.ClaimRejected
	narrow, rejecting, silent := api.consumer(t, sharingAccept(claim, ours)), api.consumer(t, rejection), api.consumer(t)
	reading := api.consumer(t, sharingAccept(sharingClaim("", "configmaps", "get"), nil))
	for _, ws := range []*framework.Workspace{narrow, rejecting, silent, reading} {
		sharingAddConfigMap(t, ws, "a-private", nil)
		sharingAddConfigMap(t, ws, "inside", ours)
		sharingAddConfigMap(t, ws, "z-private", map[string]string{"owner": "tenant"})
	}
	ctx := t.Context()
	for _, cluster := range []string{"*", narrow.ID} {
		framework.WantEqual(t, "what is listed", sharingNames(t, dynamic.NewForConfigOrDie(api.endpoint(framework.Admin, cluster)).Resource(sharingConfigMaps)), []string{"inside"})
	}
	for _, ws := range []*framework.Workspace{rejecting, silent, reading} {
		configMaps := api.kube(ws.ID).CoreV1().ConfigMaps("default")
		_, createErr := configMaps.Create(ctx, sharingConfigMap("new", ours), metav1.CreateOptions{})
		_, listErr := configMaps.List(ctx, metav1.ListOptions{})
		for _, err := range []error{createErr, listErr, configMaps.Delete(ctx, "inside", metav1.DeleteOptions{})} {
			framework.WantStatus(t, err, http.StatusForbidden, "has not accepted")
		}
	}
	_, err := api.kube(reading.ID).CoreV1().ConfigMaps("default").Get(ctx, "a-private", metav1.GetOptions{})
	framework.NoError(t, err, "use the one accepted verb")

	configMaps := api.kube(narrow.ID).CoreV1().ConfigMaps("default")
	relabel := func(name, owner string) error {
		_, err := configMaps.Patch(ctx, name, types.MergePatchType, []byte(`{"metadata":{"labels":{"owner":"`+owner+`"}}}`), metav1.PatchOptions{})
		return err
	}
	_, getErr := configMaps.Get(ctx, "a-private", metav1.GetOptions{})
	_, updateErr := configMaps.Update(ctx, sharingConfigMap("a-private", ours), metav1.UpdateOptions{})
	_, applyErr := configMaps.Patch(ctx, "a-private", types.ApplyPatchType, []byte(`{"apiVersion":"v1","kind":"ConfigMap","metadata":{"name":"a-private","labels":{"owner":"shop"}}}`), metav1.PatchOptions{FieldManager: "m"})
	for _, err := range []error{getErr, updateErr, relabel("a-private", "shop"), configMaps.Delete(ctx, "a-private", metav1.DeleteOptions{}), applyErr} {
		framework.WantStatus(t, err, http.StatusNotFound)
	}
	framework.WantStatus(t, relabel("inside", "tenant"), http.StatusForbidden, "owner=shop")
	_, err = configMaps.Create(ctx, sharingConfigMap("outside", map[string]string{"owner": "tenant"}), metav1.CreateOptions{})
	framework.WantStatus(t, err, http.StatusForbidden, "owner=shop")
	created, err := configMaps.Create(ctx, sharingConfigMap("unlabelled", nil), metav1.CreateOptions{})
	framework.NoError(t, err, "create without labels")
	framework.WantEqual(t, "its labels", created.Labels, ours)

	framework.NoError(t, configMaps.DeleteCollection(ctx, metav1.DeleteOptions{}, metav1.ListOptions{LabelSelector: "owner"}), "delete all that have an owner")
	left, err := narrow.Kube(framework.Admin).CoreV1().ConfigMaps("default").List(ctx, metav1.ListOptions{LabelSelector: "owner"})
	framework.NoError(t, err, "list as the consumer")
	framework.WantEqual(t, "how many are left", len(left.Items), 1)
	framework.WantEqual(t, "which", left.Items[0].Name, "z-private")
}

func TestSharingWithdrawalEndsWatches(t *testing.T) {
	t.Parallel()
	claim, ours := sharingClaim("", "configmaps", "list", "watch"), map[string]string{"owner": "shop"}
	api := sharingExport(t, framework.NewWorkspace(t), "Cart", claim)
	ws := api.consumer(t, sharingAccept(claim, ours))
	open := func(cluster string) (watch.Interface, string) {
		list, err := api.kube(cluster).CoreV1().ConfigMaps("").List(t.Context(), metav1.ListOptions{})
		framework.NoError(t, err, "list")
		w, err := api.kube(cluster).CoreV1().ConfigMaps("").Watch(t.Context(), metav1.ListOptions{ResourceVersion: list.ResourceVersion})
		framework.NoError(t, err, "watch")
		t.Cleanup(w.Stop)
		return w, list.ResourceVersion
	}
	all, version := open("*")
	one, _ := open(ws.ID)
	sharingAddConfigMap(t, ws, "private", nil)
	sharingAddConfigMap(t, ws, "shown", ours)
	for _, w := range []watch.Interface{all, one} {
		framework.WantEqual(t, "the first object", framework.NextEvent(t, w).Object.(metav1.Object).GetName(), "shown")
	}

	sharingAddConfigMap(t, ws, "shown-too", ours)
	for _, w := range []watch.Interface{all, one} {
		framework.NextEvent(t, w)
	}
	page, err := api.kube("*").CoreV1().ConfigMaps("").List(t.Context(), metav1.ListOptions{Limit: 1})
	framework.NoError(t, err, "list a page")

	sharingAnswer(t, ws, "carts")
	sharingAddConfigMap(t, ws, "too-late", ours)
	sharingWantEnd(t, all)
	sharingWantEnd(t, one)
	_, err = api.kube("*").CoreV1().ConfigMaps("").Watch(t.Context(), metav1.ListOptions{ResourceVersion: version})
	framework.WantStatus(t, err, http.StatusGone, "list again")
	for _, past := range []metav1.ListOptions{{Continue: page.Continue}, {ResourceVersion: version, ResourceVersionMatch: metav1.ResourceVersionMatchExact}} {
		_, err = api.kube("*").CoreV1().ConfigMaps("").List(t.Context(), past)
		framework.WantStatus(t, err, http.StatusGone, "list again")
	}

	// Consent brings objects into view without an event, so that ends a watch too.
	all, _ = open("*")
	sharingAnswer(t, ws, "carts", sharingAccept(claim, ours))
	sharingWantEnd(t, all)
	one, _ = open(ws.ID)
	api.edit(t, func(e *apisv1alpha2.APIExport) { e.Spec.PermissionClaims = nil })
	sharingWantEnd(t, one)
}

func TestSharingClaimsDoNotEscalate(t *testing.T) {
	t.Parallel()
	claims := []apisv1alpha2.PermissionClaim{
		sharingClaim("", "configmaps", "*"), sharingClaim("", "secrets", "*"), sharingClaim("", "serviceaccounts", "*"),
		sharingClaim(rbacv1.GroupName, "clusterroles", "*"), sharingClaim(rbacv1.GroupName, "clusterrolebindings", "*"),
	}
	api := sharingExport(t, framework.NewWorkspace(t), "Cart", claims...)
	accepted := []apisv1alpha2.AcceptablePermissionClaim{sharingAccept(claims[0], map[string]string{"owner": "shop"})}
	for _, claim := range claims[1:] {
		accepted = append(accepted, sharingAccept(claim, nil))
	}
	ws, ctx := api.consumer(t, accepted...), t.Context()
	provider := api.kube(ws.ID)

	role := func(rule rbacv1.PolicyRule) error {
		_, err := provider.RbacV1().ClusterRoles().Create(ctx, &rbacv1.ClusterRole{ObjectMeta: metav1.ObjectMeta{GenerateName: "r"}, Rules: []rbacv1.PolicyRule{rule}}, metav1.CreateOptions{})
		return err
	}
	framework.NoError(t, role(framework.Rule(sharingGroup, "carts", "get", "create")), "make a role for the provider's own kind")
	for _, rule := range []rbacv1.PolicyRule{
		framework.Rule("", "configmaps", "get"), framework.Rule("", "secrets", "get"), framework.Rule("", "namespaces", "get"),
		framework.Rule("", "serviceaccounts", "impersonate"), framework.Rule("", "serviceaccounts/token", "create"), framework.Rule(rbacv1.GroupName, "clusterroles", "escalate"),
	} {
		framework.WantStatus(t, role(rule), http.StatusForbidden, "not currently held")
	}
	_, err := provider.RbacV1().ClusterRoleBindings().Create(ctx, &rbacv1.ClusterRoleBinding{
		ObjectMeta: metav1.ObjectMeta{Name: "mine"}, Subjects: []rbacv1.Subject{framework.UserSubject(framework.Dave)},
		RoleRef: rbacv1.RoleRef{APIGroup: rbacv1.GroupName, Kind: "ClusterRole", Name: "cluster-admin"},
	}, metav1.CreateOptions{})
	framework.WantStatus(t, err, http.StatusForbidden, "not currently held")

	_, err = provider.CoreV1().ServiceAccounts("default").Create(ctx, &corev1.ServiceAccount{ObjectMeta: metav1.ObjectMeta{Name: "robot"}}, metav1.CreateOptions{})
	framework.NoError(t, err, "create an account")
	_, err = provider.CoreV1().ServiceAccounts("default").CreateToken(ctx, "robot", &authenticationv1.TokenRequest{}, metav1.CreateOptions{})
	framework.WantStatus(t, err, http.StatusForbidden, `subresource "token"`)
	token := &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Name: "token", Annotations: map[string]string{corev1.ServiceAccountNameKey: "robot"}}, Type: corev1.SecretTypeServiceAccountToken}
	_, err = provider.CoreV1().Secrets("default").Create(ctx, token, metav1.CreateOptions{})
	framework.WantStatus(t, err, http.StatusForbidden, "token")
	_, err = ws.Kube(framework.Admin).CoreV1().Secrets("default").Create(ctx, token, metav1.CreateOptions{})
	framework.NoError(t, err, "create a token as the consumer")
	_, err = provider.CoreV1().Secrets("default").Get(ctx, "token", metav1.GetOptions{})
	framework.WantStatus(t, err, http.StatusNotFound)
}

func TestSharingClaimOnAnotherExport(t *testing.T) {
	t.Parallel()
	shop := sharingExport(t, framework.NewWorkspace(t), "Cart")
	claim := sharingClaim(sharingGroup, "carts", "*")
	claim.IdentityHash = shop.identity
	billing := sharingExport(t, shop.Workspace, "Bill", claim)
	willing, unwilling, custom := billing.consumer(t, sharingAccept(claim, map[string]string{"billed": "yes"})), billing.consumer(t), billing.consumer(t, sharingAccept(claim, nil))
	shop.bind(t, willing)
	shop.bind(t, unwilling)
	_, err := sharingCreateCRD(t, custom)
	framework.NoError(t, err, "create a CRD of the same name")
	for _, ws := range []*framework.Workspace{willing, unwilling, custom} {
		sharingAddCart(t, ws, "private")
	}

	carts := sharingCartsAt(billing.endpoint(framework.Admin, willing.ID))
	framework.NoError(t, sharingTryCart(t, carts, "billed", 1), "create a claimed cart")
	everywhere := sharingCartsAt(billing.endpoint(framework.Admin, "*"))
	framework.WantEqual(t, "the claimed carts", sharingNames(t, everywhere), []string{"billed"})
	_, err = carts.Patch(t.Context(), "private", types.MergePatchType, []byte(`{"status":{"paid":true}}`), metav1.PatchOptions{}, "status")
	framework.WantStatus(t, err, http.StatusNotFound)
	_, err = sharingCartsAt(billing.endpoint(framework.Admin, custom.ID)).Get(t.Context(), "private", metav1.GetOptions{})
	framework.WantStatus(t, err, http.StatusNotFound)

	shop.edit(t, func(e *apisv1alpha2.APIExport) {
		e.Spec.MaximalPermissionPolicy = &apisv1alpha2.MaximalPermissionPolicy{Local: &apisv1alpha2.LocalAPIExportPolicy{}}
	})
	_, err = everywhere.List(t.Context(), metav1.ListOptions{})
	framework.WantStatus(t, err, http.StatusForbidden, "maximal permission policy")
	framework.NoError(t, sharingTryCart(t, sharingCartsAt(shop.endpoint(framework.Admin, willing.ID)), "own", 1), "create a cart as its own provider")
}
