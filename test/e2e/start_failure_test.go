package e2e

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"arbor.dev/arbor/pkg/authn/authntest"
	"arbor.dev/arbor/test/framework"
)

// wantStartRefused runs `arbor start` with a new directory and a free port, unless flags name
// others, and wants it to fail with a single line that has every fragment. It returns the line.
func wantStartRefused(t *testing.T, flags []string, fragments ...string) string {
	t.Helper()
	args := []string{"start", "--root-directory=" + t.TempDir(), "--secure-port=" + strconv.Itoa(framework.FreePort(t))}
	result := framework.Run(t, "arbor", append(args, flags...)...)
	if result.ExitCode != 1 || result.Stdout != "" || strings.Count(result.Stderr, "\n") != 1 {
		t.Fatalf("want status 1 and one line on stderr, but %s", result)
	}
	framework.WantContains(t, result.Stderr, fragments...)
	return result.Stderr
}

func TestStartRefusesATakenPort(t *testing.T) {
	t.Parallel()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	framework.NoError(t, err, "take a port")
	t.Cleanup(func() { _ = listener.Close() })
	port := strconv.Itoa(listener.Addr().(*net.TCPAddr).Port)
	wantStartRefused(t, []string{"--secure-port=" + port}, port, "in use", "--secure-port")
}

func TestStartRefusesADirectoryInUse(t *testing.T) {
	t.Parallel()
	server := framework.StartServer(t)
	dir := server.Process().RootDirectory
	before, err := os.ReadFile(server.Process().AdminKubeconfig())
	framework.NoError(t, err, "read admin.kubeconfig")

	wantStartRefused(t, []string{"--root-directory=" + dir}, dir, "in use", "--root-directory")

	after, err := os.ReadFile(server.Process().AdminKubeconfig())
	framework.NoError(t, err, "read admin.kubeconfig again")
	framework.WantEqual(t, "the first server's admin.kubeconfig", string(after), string(before))
	server.NewWorkspace(t)

	// The lock dies with its holder.
	server.Kill()
	server.Start(t)
}

func TestStartRefusesAnUnwritableDirectory(t *testing.T) {
	t.Parallel()
	// Nobody, not even root, can make a directory below a file.
	dir := filepath.Join(authntest.WriteFile(t, nil), "root")
	wantStartRefused(t, []string{"--root-directory=" + dir}, "cannot write", dir, "--root-directory")
}

func TestStartRefusesAnUnreachableEtcd(t *testing.T) {
	t.Parallel()
	url := fmt.Sprintf("http://127.0.0.1:%d", framework.FreePort(t))
	wantStartRefused(t, []string{"--etcd-servers=" + url}, "cannot reach etcd", url, "connection refused")
}

func TestStartRefusesDamagedFilesAndKeepsThem(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"ca.crt", "ca.key", "admin-tokens.json"} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			path := filepath.Join(dir, name)
			framework.NoError(t, os.WriteFile(path, []byte("damaged"), 0o600), "damage the file")
			wantStartRefused(t, []string{"--root-directory=" + dir}, path, "backup")
			content, err := os.ReadFile(path)
			framework.NoError(t, err, "read the file")
			framework.WantEqual(t, "its content", string(content), "damaged")
		})
	}
}

func TestStartRefusesBadFlags(t *testing.T) {
	t.Parallel()
	garbage := authntest.WriteFile(t, []byte("garbage\n"))
	for name, test := range map[string]struct{ flags, want []string }{
		"unknown flag":          {[]string{"--no-such-flag"}, []string{"--no-such-flag"}},
		"port":                  {[]string{"--secure-port=70000"}, []string{"--secure-port", "70000"}},
		"battery":               {[]string{"--batteries-included=+nuclear"}, []string{"nuclear", "workspace-types"}},
		"log format":            {[]string{"--logging-format=xml"}, []string{"xml"}},
		"two at once":           {[]string{"--etcd-servers=nowhere", "--oidc-client-id=c"}, []string{"--etcd-servers", "--oidc-issuer-url"}},
		"missing token file":    {[]string{"--token-auth-file=missing.csv"}, []string{"--token-auth-file", "missing.csv"}},
		"client CA":             {[]string{"--client-ca-file=" + garbage}, []string{"--client-ca-file", garbage}},
		"authentication config": {[]string{"--authentication-config=" + garbage}, []string{"--authentication-config", garbage}},
		"certificate alone":     {[]string{"--tls-cert-file=" + garbage}, []string{"--tls-private-key-file"}},
		"certificate":           {[]string{"--tls-cert-file=" + garbage, "--tls-private-key-file=" + garbage}, []string{"--tls-cert-file"}},
		"audit policy":          {[]string{"--audit-policy-file=" + garbage, "--audit-log-path=-"}, []string{"audit", garbage}},
		"audit without policy":  {[]string{"--audit-log-path=-"}, []string{"--audit-policy-file"}},
		"encryption config":     {[]string{"--encryption-provider-config=" + garbage}, []string{"encryption", garbage}},
	} {
		t.Run(name, func(t *testing.T) { wantStartRefused(t, test.flags, test.want...) })
	}
}
