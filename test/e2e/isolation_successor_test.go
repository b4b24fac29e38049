package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"testing"

	apisv1alpha1 "github.com/kcp-dev/sdk/apis/apis/v1alpha1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"arbor.dev/arbor/test/framework"
)

func TestSuccessorIsAStrangerToSlices(t *testing.T) {
	t.Parallel()
	const record = "internal.apis.kcp.io/export-cluster"
	etcd := framework.StartEtcd(t)
	server := framework.StartServer(t, framework.Flags("--etcd-servers="+etcd.URL))
	first, ws := sharingExport(t, server.NewWorkspace(t), "Cart"), server.NewWorkspace(t)
	first.consumer(t)
	client := ws.KCP(framework.Admin).ApisV1alpha1().APIExportEndpointSlices()
	slice := func(name string, annotations map[string]string) *apisv1alpha1.APIExportEndpointSlice {
		return &apisv1alpha1.APIExportEndpointSlice{
			TypeMeta:   metav1.TypeMeta{APIVersion: "apis.kcp.io/v1alpha1", Kind: "APIExportEndpointSlice"},
			ObjectMeta: metav1.ObjectMeta{Name: name, UID: types.UID(name), Annotations: annotations},
			Spec:       apisv1alpha1.APIExportEndpointSliceSpec{APIExport: apisv1alpha1.ExportBindingReference{Path: first.Path, Name: first.export}},
		}
	}
	await := func(name, want string) {
		t.Helper()
		framework.Eventually(t, fmt.Sprintf("the slice %s is %s", name, want), func() error {
			s, err := client.Get(t.Context(), name, metav1.GetOptions{})
			if err != nil {
				return err
			}
			if got := fmt.Sprint(s.Annotations[record], s.Status.APIExportEndpoints); got != want {
				return fmt.Errorf("it is %s", got)
			}
			return nil
		})
	}
	serving := func(api sharedAPI) string {
		return fmt.Sprintf("%s[{%s/services/apiexport/%[1]s/carts}]", api.ID, server.URL())
	}

	_, err := client.Create(t.Context(), slice("created", map[string]string{record: ws.ID}), metav1.CreateOptions{})
	framework.NoError(t, err, "create a slice")
	stored, err := json.Marshal(slice("stored", nil))
	framework.NoError(t, err, "encode a slice")
	_, err = etcd.Client.Put(t.Context(), "/registry/apis.kcp.io/apiexportendpointslices/"+ws.ID+"/stored", string(stored))
	framework.NoError(t, err, "store a slice without the record")
	await("created", serving(first))
	await("stored", serving(first))

	first.Delete(t)
	second := sharingExport(t, server.Root().NewChild(t, first.Name), "Cart")
	second.consumer(t)
	_, err = client.Create(t.Context(), slice("anew", nil), metav1.CreateOptions{})
	framework.NoError(t, err, "create a slice for the successor")
	await("anew", serving(second))
	for _, name := range []string{"created", "stored"} {
		await(name, first.ID+"[]")
		for _, value := range []string{"null", `"` + second.ID + `"`} {
			for _, subresource := range [][]string{nil, {"status"}} {
				patch := fmt.Appendf(nil, `{"metadata": {"annotations": {%q: %s}}}`, record, value)
				s, err := client.Patch(t.Context(), name, types.MergePatchType, patch, metav1.PatchOptions{}, subresource...)
				framework.NoError(t, err, "patch the slice")
				framework.WantEqual(t, fmt.Sprintf("the record after %s to %v", patch, subresource), s.Annotations[record], first.ID)
			}
		}
	}
}

// Each case has the shard far remember a workspace that is then deleted without its knowledge.
func TestSuccessorIsNotTakenForARememberedWorkspace(t *testing.T) {
	t.Parallel()
	shards := framework.StartShards(t, []string{"far"})
	root, far := shards[0], shards[1]
	near, list := framework.OnShard(framework.RootShard), framework.Request{Path: configMapsPath}
	replace := func(t *testing.T, old *framework.Workspace, address, kind string) *framework.Workspace {
		far.At(address).Do(t, framework.Admin, list).WantCode(t, http.StatusOK)
		old.Delete(t)
		return root.Root().NewChild(t, old.Name, near, framework.OfType("root", kind))
	}

	t.Run("below an ID", func(t *testing.T) {
		old := root.NewWorkspace(t, near)
		successor := replace(t, old, old.ID, "universal")
		for _, shard := range []string{framework.RootShard, "far"} {
			successor.NewChild(t, "on-"+shard, framework.OnShard(shard))
			far.At(old.ID+":on-"+shard).Do(t, framework.Admin, list).WantStatus(t, http.StatusForbidden, "does not exist")
			far.At(successor.ID+":on-"+shard).Do(t, framework.Admin, list).WantCode(t, http.StatusOK)
		}
	})

	t.Run("as an organization", func(t *testing.T) {
		old := root.NewWorkspace(t, near, framework.OfType("root", "organization"))
		envs := envsIn(t, replace(t, old, old.Path, "universal").NewChild(t, "team", framework.OnShard("far")), framework.Admin)
		envs.putStandard(t)
		envs.create(t, "dev", envTeam)
		context, err := envProvisioner(t, envs.ws).cluster.EnvironmentContext(t.Context(), "default", "dev")
		framework.NoError(t, err, "get the context")
		framework.WantEqual(t, "the organization", context.Organization, "default")
	})

	t.Run("as a provider", func(t *testing.T) {
		consumer, old := root.NewWorkspace(t, framework.OnShard("far")), root.NewWorkspace(t, near)
		successor := replace(t, old, old.Path, "universal")
		binding, err := sharedAPI{Workspace: successor, export: "carts"}.tryBind(t, consumer, framework.Admin, "carts")
		framework.NoError(t, err, "bind an export that is yet to come")
		framework.WantEqual(t, "the provider", binding.Status.APIExportClusterName, successor.ID)
	})

	t.Run("as a home", func(t *testing.T) {
		mustShardCommand(t, root, "cordon", "far")
		old := homeOf(t, root.Server, framework.Bob)
		far.Do(t, framework.Bob, homeAliasRequest(framework.Bob)).WantCode(t, http.StatusOK)
		old.Delete(t)
		far.Do(t, framework.Bob, homeAliasRequest(framework.Bob)).WantCode(t, http.StatusOK)
	})
}
