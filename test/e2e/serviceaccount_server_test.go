package e2e

import (
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"
	authenticationv1 "k8s.io/api/authentication/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/utils/ptr"

	"arbor.dev/arbor/test/framework"
)

func accountAwaitDefaults(t *testing.T, ws *framework.Workspace, namespace string) {
	t.Helper()
	client, want := ws.Kube(framework.Admin).CoreV1(), map[string]string{"ca.crt": string(ws.Config(framework.Admin).CAData)}
	framework.Eventually(t, "namespace "+namespace+" has its defaults", func() error {
		if _, err := client.ServiceAccounts(namespace).Get(t.Context(), "default", metav1.GetOptions{}); err != nil {
			return err
		}
		bundle, err := client.ConfigMaps(namespace).Get(t.Context(), "kube-root-ca.crt", metav1.GetOptions{})
		if err == nil && !maps.Equal(bundle.Data, want) {
			err = fmt.Errorf("the bundle has %v", bundle.Data)
		}
		return err
	})
}

func TestServiceAccountDefaultsAreRestored(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	kubectl := ws.Kubectl(t, framework.Admin)
	accountAwaitDefaults(t, ws, "default")
	for _, args := range [][]string{
		{"create", "namespace", "team"},
		{"delete", "--wait=false", "serviceaccount/default", "configmap/kube-root-ca.crt"},
		{"patch", "configmap", "kube-root-ca.crt", "--patch", `{"data": {"ca.crt": "other", "extra": "key"}, "immutable": true}`},
	} {
		kubectl.Run(append(args, "--namespace=team")...)
		accountAwaitDefaults(t, ws, "team")
	}
	kubectl.Run("delete", "namespace", "team")
}

func TestServiceAccountsAcrossRestarts(t *testing.T) {
	t.Parallel()
	encryption := filepath.Join(t.TempDir(), "encryption.yaml")
	framework.NoError(t, os.WriteFile(encryption, []byte(`apiVersion: apiserver.config.k8s.io/v1
kind: EncryptionConfiguration
resources:
- resources: [secrets]
  providers: [{aesgcm: {keys: [{name: one, secret: MDEyMzQ1Njc4OWFiY2RlZg==}]}}]
`), 0o600), "write the encryption configuration")
	etcd := framework.StartEtcd(t)
	server := framework.StartServer(t, framework.Flags("--etcd-servers="+etcd.URL, "--encryption-provider-config="+encryption))
	ws := server.NewWorkspace(t)
	robot := accountCreate(t, ws, "view")
	garbageNamespaces(t, ws).put("team")
	accountAwaitDefaults(t, ws, "default")
	accountAwaitDefaults(t, ws, "team")
	var writes int64
	for _, resource := range []string{"configmaps", "serviceaccounts", "secrets"} {
		found, err := etcd.Client.Get(t.Context(), "/registry/core/"+resource+"/"+ws.ID+"/team/", clientv3.WithPrefix())
		framework.NoError(t, err, "read etcd")
		for _, kv := range found.Kvs {
			writes += kv.Version
		}
	}
	framework.WantEqual(t, "writes into a new namespace", writes, 2)

	// The collector has to see through the encryption too.
	secrets := quotaSecrets(t, ws, "default")
	secrets.put("child", secrets.put("owner"))
	secrets.remove("owner", metav1.DeletePropagationBackground)
	secrets.wantGone("child")

	stored := etcd.Contents(t)
	framework.WantContains(t, stored["/registry/core/secrets/system:admin/kube-system/service-account-key"], "k8s:enc:aesgcm")

	// While the server is down, one namespace loses its account and the other's bundle goes stale.
	server.Kill()
	_, err := etcd.Client.Delete(t.Context(), "/registry/core/serviceaccounts/"+ws.ID+"/team/default")
	framework.NoError(t, err, "delete an account from etcd")
	bundle := "/registry/core/configmaps/" + ws.ID + "/default/kube-root-ca.crt"
	_, err = etcd.Client.Put(t.Context(), bundle, strings.Replace(stored[bundle], "BEGIN", "STALE", 1))
	framework.NoError(t, err, "change a bundle in etcd")
	server.Start(t, "--service-account-issuer=https://new.example", "--service-account-issuer=https://kcp.default.svc",
		"--api-audiences=arbor,https://kcp.default.svc", "--service-account-max-token-expiration=2h")
	accountAwaitDefaults(t, ws, "default")
	accountAwaitDefaults(t, ws, "team")
	accountWant(t, ws, robot, http.StatusOK)

	issued, err := accountRequest(t, ws, authenticationv1.TokenRequestSpec{ExpirationSeconds: ptr.To[int64](86400)})
	framework.NoError(t, err, "request a token")
	framework.WantEqual(t, "spec", issued.Spec,
		authenticationv1.TokenRequestSpec{Audiences: []string{"arbor", "https://kcp.default.svc"}, ExpirationSeconds: ptr.To[int64](7200)})

	server.At("system:admin").Kubectl(t, framework.ShardAdmin).Run("delete", "secret", "service-account-key", "--namespace=kube-system")
	accountWant(t, ws, robot, http.StatusUnauthorized)
	accountWant(t, ws, accountToken(t, ws, authenticationv1.TokenRequestSpec{}), http.StatusOK)
}

func TestServiceAccountTokensHoldOnEveryReplica(t *testing.T) {
	t.Parallel()
	_, one, other := quotaReplicas(t)
	ws := one.NewWorkspace(t)
	there := other.At(ws.Path)
	robot := accountCreate(t, ws, "view")
	accountWant(t, there, robot, http.StatusOK)

	ws.Kubectl(t, framework.Admin).Run("delete", "serviceaccount", "robot")
	framework.Eventually(t, "the other replica refuses the token", func() error {
		if code := there.Do(t, robot, framework.Request{Path: configMapsPath}).Code; code != http.StatusUnauthorized {
			return fmt.Errorf("it answers %d", code)
		}
		return nil
	})
}
