package e2e

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/pkg/authn/authntest"
	"arbor.dev/arbor/test/framework"
)

func TestExternalEtcdHoldsAllTheData(t *testing.T) {
	t.Parallel()
	etcd := framework.StartEtcd(t)
	server := framework.StartServer(t, framework.Flags("--etcd-servers="+etcd.URL))
	ws := server.NewWorkspace(t)
	stillThere := storeMarker(t, ws)
	framework.WantEqual(t, "the stored format", etcd.Contents(t)["/arbor/format"], "1")

	server.Stop(t)
	framework.NoError(t, os.RemoveAll(server.Process().RootDirectory), "remove the root directory")
	server.Start(t)
	stillThere()
	if databases, _ := filepath.Glob(filepath.Join(server.Process().RootDirectory, "*", "member")); len(databases) > 0 {
		t.Errorf("an embedded etcd ran as well: %v", databases)
	}
}

func TestServerOutlastsAnEtcdOutage(t *testing.T) {
	t.Parallel()
	etcd := framework.StartEtcd(t)
	server := framework.StartServer(t, framework.Flags("--etcd-servers="+etcd.URL))
	stillThere := storeMarker(t, server.NewWorkspace(t))
	awaitReadyz := func(want int) {
		framework.Eventually(t, fmt.Sprint("/readyz answers ", want), func() error {
			if resp := server.Do(t, framework.Anonymous, framework.Request{Path: "/readyz"}); resp.Code != want {
				return fmt.Errorf("%d: %s", resp.Code, resp.Body)
			}
			return nil
		})
	}

	etcd.Kill()
	awaitReadyz(http.StatusInternalServerError)
	framework.NoError(t, etcd.Start(), "start etcd again")
	awaitReadyz(http.StatusOK)
	stillThere()
	server.NewWorkspace(t)
}

func TestExternalEtcdWithTLS(t *testing.T) {
	t.Parallel()
	authority := authntest.NewAuthority(t)
	serving, client := authority.Server(t), authority.Client(t, "arbor")
	url := fmt.Sprintf("https://127.0.0.1:%d", framework.FreePort(t))
	etcd := framework.StartEtcd(t)
	etcd.Kill()
	// The plain endpoint stays, for the harness.
	etcd.Args = append(etcd.Args, "--listen-client-urls="+url+","+etcd.URL, "--client-cert-auth",
		"--trusted-ca-file="+authority.CertFile, "--cert-file="+serving.CertFile, "--key-file="+serving.KeyFile)
	framework.NoError(t, etcd.Start(), "start etcd with TLS")

	trusting := []string{"--etcd-servers=" + url, "--etcd-cafile=" + authority.CertFile}
	keyPair := []string{"--etcd-certfile=" + client.CertFile, "--etcd-keyfile=" + client.KeyFile}
	t.Run("mutual", func(t *testing.T) {
		t.Parallel()
		storeMarker(t, framework.StartServer(t, framework.Flags(slices.Concat(trusting, keyPair)...)).NewWorkspace(t))()
	})
	t.Run("no client certificate", func(t *testing.T) {
		t.Parallel()
		wantStartRefused(t, trusting, "cannot reach etcd", url, "TLS")
	})
	t.Run("another authority", func(t *testing.T) {
		t.Parallel()
		flags := []string{"--etcd-servers=" + url, "--etcd-cafile=" + authntest.NewAuthority(t).CertFile}
		wantStartRefused(t, append(flags, keyPair...), "cannot reach etcd", "unknown authority")
	})
}

func TestStartLeavesAnEtcdItDoesNotUnderstandAlone(t *testing.T) {
	t.Parallel()
	etcd := framework.StartEtcd(t)
	for _, step := range []struct{ key, value, want string }{
		{"/registry/pods/default/web", "pod", "belongs to another server"},
		{"/arbor/format", "2", "newer release"},
	} {
		_, err := etcd.Client.Put(t.Context(), step.key, step.value)
		framework.NoError(t, err, "put %s", step.key)
		before := etcd.Contents(t)
		wantStartRefused(t, []string{"--etcd-servers=" + etcd.URL}, etcd.URL, step.want)
		framework.WantEqual(t, "etcd's content", etcd.Contents(t), before)
	}
}

func TestSecretsAreEncryptedAtRest(t *testing.T) {
	t.Parallel()
	const password = "correct-horse-battery"
	etcd := framework.StartEtcd(t)
	server := framework.StartServer(t, framework.Flags("--etcd-servers="+etcd.URL))
	ws := server.NewWorkspace(t)
	secrets := ws.Kube(framework.Admin).CoreV1().Secrets("default")
	create := func(name string) {
		secret := &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Name: name}, Data: map[string][]byte{"password": []byte(password)}}
		_, err := secrets.Create(t.Context(), secret, metav1.CreateOptions{})
		framework.NoError(t, err, "create Secret %s", name)
	}
	stored := func(name string) string {
		for key, value := range etcd.Contents(t) {
			if strings.HasSuffix(key, "/secrets/"+ws.ID+"/default/"+name) {
				return value
			}
		}
		t.Fatalf("etcd has no key for Secret %s", name)
		return ""
	}
	create("before")
	framework.WantContains(t, stored("before"), password)

	config := fmt.Appendf(nil, `apiVersion: apiserver.config.k8s.io/v1
kind: EncryptionConfiguration
resources:
- resources: [secrets]
  providers:
  - aesgcm: {keys: [{name: first, secret: %s}]}
  - identity: {}
`, base64.StdEncoding.EncodeToString([]byte(strings.Repeat("k", 32))))
	server.Restart(t, "--encryption-provider-config="+authntest.WriteFile(t, config))
	create("after")

	// Writing a Secret back unchanged is how an operator encrypts the older ones.
	old, err := secrets.Get(t.Context(), "before", metav1.GetOptions{})
	framework.NoError(t, err, "get the older Secret")
	_, err = secrets.Update(t.Context(), old, metav1.UpdateOptions{})
	framework.NoError(t, err, "write it back")

	for _, name := range []string{"before", "after"} {
		if value := stored(name); !strings.HasPrefix(value, "k8s:enc:aesgcm:v1:first:") || strings.Contains(value, password) {
			t.Errorf("Secret %s is stored as %q", name, value)
		}
	}

	server.Restart(t)
	list, err := secrets.List(t.Context(), metav1.ListOptions{})
	framework.NoError(t, err, "list the Secrets")
	framework.WantEqual(t, "the number of Secrets", len(list.Items), 2)
	w, err := secrets.Watch(t.Context(), metav1.ListOptions{ResourceVersion: list.ResourceVersion})
	framework.NoError(t, err, "watch the Secrets")
	defer w.Stop()
	create("watched")
	watched, ok := framework.NextEvent(t, w).Object.(*corev1.Secret)
	if !ok {
		t.Fatal("the watch did not deliver a Secret")
	}
	for _, secret := range append(list.Items, *watched) {
		framework.WantEqual(t, "the password in "+secret.Name, string(secret.Data["password"]), password)
	}
	ws.Delete(t)
}
