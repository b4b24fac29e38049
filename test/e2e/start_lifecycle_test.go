package e2e

import (
	"bytes"
	"encoding/json"
	"errors"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/watch"
	"k8s.io/client-go/tools/clientcmd"

	"arbor.dev/arbor/pkg/authn/authntest"
	"arbor.dev/arbor/test/framework"
)

// storeMarker writes a ConfigMap, and returns a check that it is still there.
func storeMarker(t *testing.T, ws *framework.Workspace) (stillThere func()) {
	t.Helper()
	marker := &corev1.ConfigMap{ObjectMeta: metav1.ObjectMeta{GenerateName: "marker-"}}
	created, err := ws.Kube(framework.Admin).CoreV1().ConfigMaps("default").Create(t.Context(), marker, metav1.CreateOptions{})
	framework.NoError(t, err, "create a ConfigMap")
	return func() {
		t.Helper()
		// A connection from before a crash may fail once more.
		framework.Eventually(t, "the server answers", func() error {
			_, err := ws.Kube(framework.Admin).Discovery().ServerVersion()
			return err
		})
		found, err := ws.Kube(framework.Admin).CoreV1().ConfigMaps("default").Get(t.Context(), created.Name, metav1.GetOptions{})
		framework.NoError(t, err, "get the ConfigMap")
		framework.WantEqual(t, "its UID", found.UID, created.UID)
	}
}

func TestSIGTERMEndsOpenWatchesAndLogsNoError(t *testing.T) {
	t.Parallel()
	server := framework.StartServer(t)
	ws := server.NewWorkspace(t)
	stillThere := storeMarker(t, ws)
	var watches []watch.Interface
	for _, where := range []*framework.Workspace{ws, ws.ByID(), server.At("*")} {
		w, err := where.Kube(framework.ShardAdmin).CoreV1().ConfigMaps("").Watch(t.Context(), metav1.ListOptions{})
		framework.NoError(t, err, "watch in %s", where.Path)
		t.Cleanup(w.Stop)
		framework.NextEvent(t, w)
		watches = append(watches, w)
	}

	stopping := time.Now()
	server.Stop(t)
	// This tells ending the watches from sitting out the minute that requests get to finish.
	if took := time.Since(stopping); took > 50*time.Second {
		t.Errorf("the server waited %s for its watches", took)
	}
	for _, w := range watches {
		for event := range w.ResultChan() {
			if event.Type == watch.Error {
				t.Errorf("a watch ended with %v", event.Object)
			}
		}
	}

	server.Start(t)
	stillThere()
	server.Stop(t)
	if complaints := regexp.MustCompile(`(?m)^[EWF]\d{4} .*`).FindAllString(server.Log(), -1); len(complaints) > 0 {
		t.Errorf("two clean runs logged:\n%s", strings.Join(complaints, "\n"))
	}
}

func TestAnsweredWritesSurviveSIGKILL(t *testing.T) {
	t.Parallel()
	server := framework.StartServer(t)
	stillThere := storeMarker(t, server.NewWorkspace(t))
	server.Kill()
	server.Start(t)
	stillThere()
}

func TestAdminKubeconfig(t *testing.T) {
	t.Parallel()
	server := framework.StartServer(t)
	path := server.Process().AdminKubeconfig()
	for file, want := range map[string]fs.FileMode{path: 0o600, filepath.Dir(path): 0o700} {
		info, err := os.Stat(file)
		framework.NoError(t, err, "stat")
		framework.WantEqual(t, "the mode of "+file, info.Mode().Perm(), want)
	}
	framework.WantContains(t, server.Log(), path)

	contexts := func() (current string, all map[string]string) {
		config, err := clientcmd.LoadFromFile(path)
		framework.NoError(t, err, "load admin.kubeconfig")
		all = map[string]string{}
		for name, context := range config.Contexts {
			all[name] = context.AuthInfo + " at " + config.Clusters[context.Cluster].Server
		}
		return config.CurrentContext, all
	}
	want := map[string]string{
		"root":         "kcp-admin at " + server.URL() + "/clusters/root",
		"base":         "kcp-admin at " + server.URL(),
		"system:admin": "shard-admin at " + server.URL() + "/clusters/system:admin",
		"shard-base":   "shard-admin at " + server.URL(),
	}
	current, all := contexts()
	framework.WantEqual(t, "the contexts", all, want)
	framework.WantEqual(t, "the current context", current, "root")

	// A copy, away from the root directory, must work on its own and after a restart.
	content, err := os.ReadFile(path)
	framework.NoError(t, err, "read admin.kubeconfig")
	kubectl := server.Root().Kubectl(t, framework.Anonymous).WithEnv("KUBECONFIG=" + authntest.WriteFile(t, content))
	server.Restart(t)
	const identity = "--output=jsonpath={.status.userInfo.username} {.status.userInfo.groups}"
	framework.WantEqual(t, "who root is", kubectl.Run("auth", "whoami", identity), `kcp-admin ["system:kcp:admin","system:authenticated"]`)
	framework.WantEqual(t, "who system:admin is", kubectl.Run("--context=system:admin", "auth", "whoami", identity), `shard-admin ["system:masters","system:authenticated"]`)
	kubectl.Run("--context=base", "get", "--raw=/clusters/root/api")

	server.Restart(t, "--batteries-included=-admin")
	delete(want, "root")
	delete(want, "base")
	_, all = contexts()
	framework.WantEqual(t, "the contexts without the admin battery", all, want)
	framework.WantContains(t, kubectl.Fail("get", "--raw=/clusters/root/api"), "logged in")
	kubectl.Run("--context=shard-base", "get", "--raw=/clusters/root/api")
}

func TestOwnServingCertificate(t *testing.T) {
	t.Parallel()
	authority := authntest.NewAuthority(t)
	pair := authority.Server(t)
	server := framework.StartServer(t, framework.Flags("--tls-cert-file="+pair.CertFile, "--tls-private-key-file="+pair.KeyFile))

	config := server.Root().Config(framework.Admin)
	config.CAData = authority.CertPEM
	framework.Do(t, config, framework.Request{Path: "/api"}).WantCode(t, http.StatusOK)

	// The machine does not trust this authority, and admin.kubeconfig must work all the same.
	kubectl := server.Root().Kubectl(t, framework.Anonymous).WithEnv("KUBECONFIG=" + server.Process().AdminKubeconfig())
	framework.WantContains(t, kubectl.Run("get", "namespaces"), "default")

	// It must also follow the certificate when that is replaced.
	renewed := authority.Server(t)
	framework.NoError(t, os.WriteFile(pair.KeyFile, renewed.KeyPEM, 0o600), "replace the key")
	framework.NoError(t, os.WriteFile(pair.CertFile, renewed.CertPEM, 0o600), "replace the certificate")
	framework.Eventually(t, "admin.kubeconfig has the new certificate, and works", func() error {
		kubeconfig, err := clientcmd.BuildConfigFromFlags("", server.Process().AdminKubeconfig())
		if err != nil {
			return err
		}
		if !bytes.Equal(kubeconfig.CAData, renewed.CertPEM) {
			return errors.New("it has another")
		}
		_, err = callerOf(t, kubeconfig)
		return err
	})
}

func TestJSONLogging(t *testing.T) {
	t.Parallel()
	// At this verbosity the embedded etcd speaks too.
	server := framework.StartServer(t, framework.Flags("--logging-format=json", "-v=4"))
	server.NewWorkspace(t)
	server.Stop(t)
	// The harness mixes in standard output, which says how to connect and is no part of the log.
	log := regexp.MustCompile(`(?m)^Arbor is ready .*\n(?:(?:  .*)?\n)*`).ReplaceAllString(server.Log(), "")
	var messages []string
	for line := range strings.Lines(log) {
		var entry struct{ Msg string }
		framework.NoError(t, json.Unmarshal([]byte(line), &entry), "decode the log line %q", line)
		messages = append(messages, entry.Msg)
	}
	framework.WantContains(t, strings.Join(messages, "\n"), "etcd: ")
}
