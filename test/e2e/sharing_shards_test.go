package e2e

import (
	"fmt"
	"net/http"
	"os"
	"slices"
	"testing"

	apisv1alpha1 "github.com/kcp-dev/sdk/apis/apis/v1alpha1"
	apisv1alpha2 "github.com/kcp-dev/sdk/apis/apis/v1alpha2"
	topologyv1alpha1 "github.com/kcp-dev/sdk/apis/topology/v1alpha1"
	reviewv1 "k8s.io/api/admission/v1"
	admissionv1 "k8s.io/api/admissionregistration/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/test/framework"
)

func sharingAwaitEndpoints(t *testing.T, api sharedAPI, slice string, shards ...*framework.PrivateServer) {
	t.Helper()
	var want []apisv1alpha1.APIExportEndpoint
	for _, s := range shards {
		want = append(want, apisv1alpha1.APIExportEndpoint{URL: s.URL() + "/services/apiexport/" + api.ID + "/" + api.export})
	}
	framework.Eventually(t, fmt.Sprintf("the slice %s has %v", slice, want), func() error {
		s, err := api.KCP(framework.Admin).ApisV1alpha1().APIExportEndpointSlices().Get(t.Context(), slice, metav1.GetOptions{})
		if err == nil && (!slices.Equal(s.Status.APIExportEndpoints, want) || sharingState(s.Status.Conditions, "EndpointURLsReady") != "True") {
			err = fmt.Errorf("its status is %v", s.Status)
		}
		return err
	})
}

// sharingForbidFive has a policy that refuses carts of size 5, and every ConfigMap.
func sharingForbidFive(t *testing.T, ws *framework.Workspace) {
	t.Helper()
	client, meta := ws.Kube(framework.Admin).AdmissionregistrationV1(), metav1.ObjectMeta{Name: "no-five"}
	rule := admissionv1.RuleWithOperations{
		Operations: []admissionv1.OperationType{admissionv1.Create},
		Rule:       admissionv1.Rule{APIGroups: []string{"*"}, APIVersions: []string{"*"}, Resources: []string{"carts", "configmaps"}},
	}
	_, err := client.ValidatingAdmissionPolicies().Create(t.Context(), &admissionv1.ValidatingAdmissionPolicy{ObjectMeta: meta, Spec: admissionv1.ValidatingAdmissionPolicySpec{
		MatchConstraints: &admissionv1.MatchResources{ResourceRules: []admissionv1.NamedRuleWithOperations{{RuleWithOperations: rule}}},
		Validations:      []admissionv1.Validation{{Expression: "object.kind == 'Cart' && object.spec.size != 5", Message: "the provider says no"}},
	}}, metav1.CreateOptions{})
	framework.NoError(t, err, "create the policy")
	_, err = client.ValidatingAdmissionPolicyBindings().Create(t.Context(), &admissionv1.ValidatingAdmissionPolicyBinding{ObjectMeta: meta, Spec: admissionv1.ValidatingAdmissionPolicyBindingSpec{
		PolicyName: meta.Name, ValidationActions: []admissionv1.ValidationAction{admissionv1.Deny},
	}}, metav1.CreateOptions{})
	framework.NoError(t, err, "bind the policy")
}

func TestSharingAcrossShards(t *testing.T) {
	t.Parallel()
	shards := framework.StartShards(t, []string{"west"}, framework.Flags("--webhook-allowed-cidrs=127.0.0.1/32"))
	root, west := shards[0], shards[1]
	on := func(t *testing.T, shard string) *framework.Workspace {
		return root.NewWorkspace(t, framework.OnShard(shard))
	}

	t.Run("the example provider and the plugin", func(t *testing.T) {
		api := sharedAPI{Workspace: on(t, "west"), export: "greetings"}
		manifest, err := os.ReadFile("../../examples/provider/export.yaml")
		framework.NoError(t, err, "read the example's manifest")
		api.Kubectl(t, framework.Admin).Apply(string(manifest))
		api.Grant(t, framework.Dave, "greetings-provider")
		api.Bind(t, framework.UserSubject(framework.Alice), "greetings-consumer")
		sharingAwaitEndpoints(t, api, "greetings")
		framework.StartProcess(t, "provider", "--kubeconfig", api.Kubectl(t, framework.Dave).Kubeconfig)

		for shard, answer := range map[string]string{"root": "y\n", "west": "n\n"} {
			ws := on(t, shard)
			ws.Grant(t, framework.Alice, "cluster-admin")
			k := ws.Kubectl(t, framework.Alice)
			framework.WantContains(t, k.Fail("ws", "bind", api.Path+":greetings"), "create, patch the configmaps with the labels example.com/greeting=true", "--accept-claims")
			framework.WantContains(t, k.WithStdin(answer).Run("ws", "bind", api.Path+":greetings"), "serves greetings.example.com")
			k.Apply("{apiVersion: example.com/v1, kind: Greeting, metadata: {name: hi}, spec: {whom: " + shard + "}}")

			want := map[string]string{"root": "Hello, root", "west": "Accept the claim on configmaps to be greeted"}[shard]
			greetings := ws.Dynamic(framework.Alice).Resource(schema.GroupVersionResource{Group: "example.com", Version: "v1", Resource: "greetings"})
			framework.Eventually(t, "the provider has answered", func() error {
				greeting, err := greetings.Namespace("default").Get(t.Context(), "hi", metav1.GetOptions{})
				if err != nil {
					return err
				}
				if message, _, _ := unstructured.NestedString(greeting.Object, "status", "message"); message != want {
					return fmt.Errorf("its message is %q", message)
				}
				return nil
			})
		}
	})

	t.Run("default bindings and webhooks", func(t *testing.T) {
		api := sharingExport(t, on(t, "west"), "Cart")
		hook := webhookServe(t, func(map[string]string) reviewv1.AdmissionResponse {
			return webhookPatch(`[{"op": "replace", "path": "/spec/size", "value": 7}]`)
		})
		rule := "{operations: [CREATE], apiGroups: ['*'], apiVersions: ['*'], resources: [carts]}"
		api.Kubectl(t, framework.Admin).Apply(hook.configuration("Mutating", "resize", rule, "failurePolicy: Fail"))
		framework.NoError(t, sharingCreateType(t, api.Workspace, framework.Admin, "shop", "InitializeOnly", api), "create the type")

		ws := root.NewWorkspace(t, framework.OnShard("root"), framework.OfType(api.Path, "shop"))
		cart, err := sharingCartsIn(ws).Create(t.Context(), sharingCart("seen", 1), metav1.CreateOptions{})
		framework.NoError(t, err, "create a cart")
		framework.WantEqual(t, "its spec", fmt.Sprint(cart.Object["spec"]), "map[size:7]")
	})

	api, near, far := sharingExport(t, on(t, "west"), "Cart"), on(t, "west"), on(t, "root")
	sharingForbidFive(t, api.Workspace)
	api.Bind(t, framework.GroupSubject("apis.kcp.io:binding:engineering"), api.NewRole(t, framework.Rule(sharingGroup, "carts", "create", "list")))
	api.edit(t, func(e *apisv1alpha2.APIExport) {
		e.Spec.MaximalPermissionPolicy = &apisv1alpha2.MaximalPermissionPolicy{Local: &apisv1alpha2.LocalAPIExportPolicy{}}
	})
	wantProvidersRules := func(ws *framework.Workspace, name string) {
		t.Helper()
		carts := sharingCartsAt(ws.Config(framework.Alice))
		framework.NoError(t, sharingTryCart(t, carts, name, 1), "create a cart")
		framework.WantStatus(t, sharingTryCart(t, carts, "five", 5), http.StatusUnprocessableEntity, "the provider says no")
		framework.WantStatus(t, carts.Delete(t.Context(), name, metav1.DeleteOptions{}), http.StatusForbidden, "maximal permission policy")
		sharingAddConfigMap(t, ws, name, nil)
		posing := ws.Config(framework.Carol)
		posing.Impersonate.UserName, posing.Impersonate.Groups = "alice", []string{"engineering"}
		framework.WantStatus(t, sharingTryCart(t, sharingCartsAt(posing), "posed", 1), http.StatusForbidden, "maximal permission policy")
	}
	for _, ws := range []*framework.Workspace{near, far} {
		api.bind(t, ws)
		ws.Grant(t, framework.Alice, "cluster-admin")
		ws.Grant(t, framework.Carol, "cluster-admin")
		wantProvidersRules(ws, "up")
	}

	kcp, meta := api.KCP(framework.Admin), metav1.ObjectMeta{Name: "root-only"}
	_, err := kcp.ApisV1alpha1().APIExportEndpointSlices().Create(t.Context(), &apisv1alpha1.APIExportEndpointSlice{
		ObjectMeta: meta, Spec: apisv1alpha1.APIExportEndpointSliceSpec{APIExport: apisv1alpha1.ExportBindingReference{Name: "carts"}, Partition: meta.Name},
	}, metav1.CreateOptions{})
	framework.NoError(t, err, "create a slice")
	_, err = kcp.TopologyV1alpha1().Partitions().Create(t.Context(), &topologyv1alpha1.Partition{
		ObjectMeta: meta, Spec: topologyv1alpha1.PartitionSpec{Selector: &metav1.LabelSelector{MatchLabels: map[string]string{"name": "root"}}},
	}, metav1.CreateOptions{})
	framework.NoError(t, err, "create its partition")
	sharingAwaitEndpoints(t, api, "carts", root, west)
	sharingAwaitEndpoints(t, api, meta.Name, root)

	west.Kill()
	root.Restart(t)
	wantProvidersRules(far, "down")
	framework.WantEqual(t, "the provider's view", sharingNames(t, sharingCartsAt(api.endpointAt(root.Server, framework.Admin, "*"))), []string{"down", "up"})
	late := on(t, "root")
	api.bind(t, late)
	late.Delete(t)
	far.Delete(t)

	west.Start(t)
	sharingAwaitEndpoints(t, api, "carts", west)
}

func TestSharingPluginTurnsCRDsIntoSchemas(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	_, err := sharingCreateCRD(t, ws)
	framework.NoError(t, err, "create a CRD")
	k := ws.Kubectl(t, framework.Admin)
	crds := k.Run("get", "crds", "-o", "yaml")
	k.Apply(k.WithStdin(crds).Run("ws", "schema", "-f", "-", "--prefix", "today"), "--server-side")
	s, err := ws.KCP(framework.Admin).ApisV1alpha1().APIResourceSchemas().Get(t.Context(), "today.carts."+sharingGroup, metav1.GetOptions{})
	framework.NoError(t, err, "get the schema")
	framework.WantContains(t, string(s.Spec.Versions[0].Schema.Raw), "x-kubernetes-preserve-unknown-fields")
	framework.WantContains(t, k.WithStdin("{apiVersion: v1, kind: ConfigMap}").Fail("ws", "schema", "-f", "-"), "document 1", "not a CustomResourceDefinition")
}
