package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	corev1alpha1 "github.com/kcp-dev/sdk/apis/core/v1alpha1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer/protobuf"
	"k8s.io/apimachinery/pkg/watch"
	"k8s.io/client-go/kubernetes/scheme"

	"arbor.dev/arbor/test/framework"
)

// faultVictims are keys below /registry, with a place for a cluster's ID. Most exist before they are damaged.
var faultVictims = []string{
	"core.kcp.io/logicalclusters/%s/cluster",
	"tenancy.kcp.io/workspaces/%s/child",
	"tenancy.kcp.io/workspacetypes/%s/planted",
	"rbac.authorization.k8s.io/clusterrolebindings/%s/workspace-admin",
	"rbac.authorization.k8s.io/clusterroles/%s/planted",
	"rbac.authorization.k8s.io/rolebindings/%s/default/planted",
	"core/namespaces/%s/default",
	"core/configmaps/%s/default/kube-root-ca.crt",
	"core/secrets/%s/default/planted",
	"core/serviceaccounts/%s/default/default",
	"core/resourcequotas/%s/default/planted",
	"apiextensions.k8s.io/customresourcedefinitions/%s/widgets.example.com",
	"example.com/widgets/customresources/%s/default/widget",
	"admissionregistration.k8s.io/validatingadmissionpolicies/%s/planted",
	"admissionregistration.k8s.io/mutatingwebhookconfigurations/%s/planted",
	"topology.kcp.io/partitionsets/%s/planted",
	"apis.kcp.io/apibindings/%s/planted",
	"apis.kcp.io/apiexports/%s/planted",
	"environments.arbor.dev/environments/%s/default/planted",
	"environments.arbor.dev/environmenttemplates/%s/default/planted",
}

// faultGarbage fails in each of the steps of reading a value.
var faultGarbage = []string{"\xff\x00 no object", "k8s\x00\x0a\xff", `{"kind":`, "k8s:enc:aescbc:v1:lost:0123"}

// faultEncode returns a built-in object as it is stored.
func faultEncode(t *testing.T, obj runtime.Object) string {
	data, err := runtime.Encode(scheme.Codecs.EncoderForVersion(protobuf.NewSerializer(scheme.Scheme, scheme.Scheme), corev1.SchemeGroupVersion), obj)
	framework.NoError(t, err, "encode a %T", obj)
	return string(data)
}

func TestFaultUndecodableObjectCanBeRemoved(t *testing.T) {
	t.Parallel()
	etcd := framework.StartEtcd(t)
	ws := framework.StartServer(t, framework.Flags("--etcd-servers="+etcd.URL)).NewWorkspace(t)
	crdCreate(t, ws, crdWidgets(t))
	ws.Grant(t, framework.Alice, "cluster-admin")
	ws.GrantRules(t, framework.Bob, framework.Rule("*", "*", "delete"))
	for key, collection := range map[string]string{
		"core/secrets":                        "/api/v1/namespaces/default/secrets",
		"example.com/widgets/customresources": "/apis/example.com/v1/namespaces/default/widgets",
	} {
		_, err := etcd.Client.Put(t.Context(), "/registry/"+key+"/"+ws.ID+"/default/broken", faultGarbage[0])
		framework.NoError(t, err, "plant in %s", key)
		list := framework.Request{Path: collection}
		ws.Do(t, framework.Alice, list).WantStatus(t, http.StatusInternalServerError, "default/broken")
		remove := framework.Request{Method: http.MethodDelete, Path: collection + "/broken", Body: `{"ignoreStoreReadErrorWithClusterBreakingPotential": true}`}
		ws.Do(t, framework.Bob, remove).WantStatus(t, http.StatusForbidden, "unsafe-delete-ignore-read-errors")
		ws.Kubectl(t, framework.Alice).WithStdin(remove.Body).Run("--server", ws.Server.URL(), "delete", "--raw", "/clusters/"+ws.Path+remove.Path, "--filename", "-")
		ws.Do(t, framework.Alice, list).WantCode(t, http.StatusOK)
	}
}

func TestFaultUndecodableTemplateLiftsNoBound(t *testing.T) {
	t.Parallel()
	etcd := framework.StartEtcd(t)
	home := framework.StartServer(t, framework.Flags("--etcd-servers="+etcd.URL))
	far := home.StartShard(t, "far")
	org := home.NewWorkspace(t, framework.OnShard(framework.RootShard))
	envsIn(t, org, framework.Admin).putStandard(t)
	near := envsIn(t, org.NewChild(t, "near", framework.OnShard(framework.RootShard)), framework.Admin)
	remote := envsIn(t, org.NewChild(t, "remote", framework.OnShard("far")).Via(far.Server), framework.Admin)
	// A lost key comes first, or the copy that other garbage left would pass for its own.
	for _, garbage := range slices.Backward(faultGarbage) {
		_, err := etcd.Client.Put(t.Context(), "/registry/environments.arbor.dev/environmenttemplates/"+org.ID+"/"+envShared+"/standard", garbage)
		framework.NoError(t, err, "damage the template")
		for _, desk := range []envDesk{near, remote} {
			framework.Eventually(t, fmt.Sprintf("%s refuses Environments after %q", desk.ws.Path, garbage), func() error {
				if resp := desk.try(t, "image: any"); resp.Code != http.StatusInternalServerError {
					return fmt.Errorf("got %d: %s", resp.Code, resp.Body)
				}
				return nil
			})
		}
	}
}

func TestFaultUndecodableObjects(t *testing.T) {
	t.Parallel()
	etcd := framework.StartEtcd(t)
	server := framework.StartServer(t, framework.Flags("--etcd-servers="+etcd.URL))
	ctx, bystander := t.Context(), server.NewWorkspace(t)
	bystander.Grant(t, framework.Alice, "cluster-admin")

	var victims, children []*framework.Workspace
	for range faultVictims {
		ws := server.NewWorkspace(t)
		victims, children = append(victims, ws), append(children, ws.NewChild(t, "child"))
		crdCreate(t, ws, crdWidgets(t))
		crdPut(t, crdWidgetsIn(ws, "v1", "default"), crdWidget("widget", map[string]any{"color": "red"}))
	}
	everywhere := server.At("*").Kube(framework.ShardAdmin).CoreV1().ConfigMaps("")
	before, err := everywhere.List(ctx, markedOnly)
	framework.NoError(t, err, "list across workspaces")
	events, err := everywhere.Watch(ctx, metav1.ListOptions{LabelSelector: markedOnly.LabelSelector, ResourceVersion: before.ResourceVersion})
	framework.NoError(t, err, "watch across workspaces")
	defer events.Stop()

	for i, key := range faultVictims {
		_, err := etcd.Client.Put(ctx, "/registry/"+fmt.Sprintf(key, victims[i].ID), faultGarbage[i%len(faultGarbage)])
		framework.NoError(t, err, "damage %s", key)
	}
	_, err = etcd.Client.Put(ctx, "/registry/rbac.authorization.k8s.io/clusterroles/system:admin/view", faultGarbage[0])
	framework.NoError(t, err, "damage a bootstrap role")

	putConfigMap(t, bystander, "first", "1")
	wantConfigMapEvent(t, events, watch.Added, bystander, "first", "1")
	unavailable := server.Root().WaitForPhase(t, victims[0].Name, corev1alpha1.LogicalClusterPhaseUnavailable)
	framework.WantContains(t, fmt.Sprint(unavailable.Status.Conditions), "cannot be decoded")

	// What a controller finds only by its scan at the start: nothing will change it later.
	server.Stop(t)
	plant := func(key, value string) {
		_, err := etcd.Client.Put(ctx, "/registry/"+fmt.Sprintf(key, bystander.ID), value)
		framework.NoError(t, err, "plant %s", key)
	}
	plant("tenancy.kcp.io/workspacetypes/%s/zz", `{"apiVersion":"tenancy.kcp.io/v1alpha1","kind":"WorkspaceType","metadata":{"name":"zz","uid":"1"}}`)
	plant("core/configmaps/%s/default/orphan", faultEncode(t, &corev1.ConfigMap{ObjectMeta: metav1.ObjectMeta{
		Name: "orphan", Namespace: "default", UID: "2", OwnerReferences: []metav1.OwnerReference{{APIVersion: "v1", Kind: "ConfigMap", Name: "gone", UID: "3"}},
	}}))
	plant("core/namespaces/%s/leaving", faultEncode(t, &corev1.Namespace{
		ObjectMeta: metav1.ObjectMeta{Name: "leaving", UID: "4", DeletionTimestamp: new(metav1.Now())},
		Spec:       corev1.NamespaceSpec{Finalizers: []corev1.FinalizerName{corev1.FinalizerKubernetes}},
		Status:     corev1.NamespaceStatus{Phase: corev1.NamespaceTerminating},
	}))
	_, err = etcd.Client.Delete(ctx, "/registry/core/serviceaccounts/"+bystander.ID+"/default/default")
	framework.NoError(t, err, "remove the default ServiceAccount")
	server.Start(t)

	alice := bystander.Kube(framework.Alice).CoreV1()
	framework.EventuallyGone(t, alice.ConfigMaps("default").Get, "orphan")
	framework.EventuallyGone(t, alice.Namespaces().Get, "leaving")
	accountAwaitDefaults(t, bystander, "default")
	framework.Eventually(t, "the type has a status", func() error {
		object, err := bystander.KCP(framework.Alice).TenancyV1alpha1().WorkspaceTypes().Get(ctx, "zz", metav1.GetOptions{})
		if err == nil && len(object.Status.Conditions) == 0 {
			err = fmt.Errorf("it is %+v", object.Status)
		}
		return err
	})
	bystander.Grant(t, framework.Bob, "view")
	framework.Eventually(t, "the bootstrap role works again", func() error {
		_, err := configMapsIn(bystander, framework.Bob).Get(ctx, "first", metav1.GetOptions{})
		return err
	})
	bystander.NewChild(t, "fresh", framework.By(framework.Alice)).Delete(t)
	across, err := everywhere.List(ctx, metav1.ListOptions{})
	framework.NoError(t, err, "list across workspaces")
	if names := sortedNames(t, across); names[0] != "first" {
		t.Errorf("the list across workspaces has %q", names)
	}
	_, err = server.KCP(framework.ShardAdmin).CoreV1alpha1().LogicalClusters().List(ctx, metav1.ListOptions{})
	framework.NoError(t, err, "list LogicalClusters across workspaces")

	for _, ws := range victims {
		beginDeletion(t, ws, framework.Admin)
	}
	framework.Eventually(t, "nothing is left of the damaged workspaces", func() error {
		var left []string
		for key := range etcd.Contents(t) {
			for i, ws := range victims {
				if strings.Contains(key, ws.ID) || strings.Contains(key, children[i].ID) || strings.HasSuffix(key, "/"+ws.Name) {
					left = append(left, fmt.Sprintf("\n%s, beside %s", key, faultVictims[i]))
				}
			}
		}
		if len(left) > 0 {
			return fmt.Errorf("left are: %s", left)
		}
		return nil
	})
}
