package framework

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"
	clientcmdapi "k8s.io/client-go/tools/clientcmd/api"

	"arbor.dev/arbor/test/framework/launch"
)

// Kubectl is one person's terminal: the real kubectl with a home directory, cache and kubeconfig of its own, the built
// plugins on its PATH, and nothing else of the machine's environment. It fails the test that it was made for; use For
// in a subtest.
type Kubectl struct {
	// Home is also the working directory.
	Home string
	// Kubeconfig is the file at the default place in Home.
	Kubeconfig string

	t     testing.TB
	env   []string
	stdin string
}

// NewKubectl returns a Kubectl whose kubeconfig has one context, "test", made from config.
func NewKubectl(t testing.TB, config *rest.Config) *Kubectl {
	t.Helper()
	dirs, err := launch.BinDirs()
	NoError(t, err, "find the programs")
	home := t.TempDir()
	k := &Kubectl{
		Home:       home,
		Kubeconfig: filepath.Join(home, ".kube", "config"),
		t:          t,
		// The system's directories give `kubectl diff` and `kubectl edit` their diff and shell.
		env: []string{"HOME=" + home, "PATH=" + strings.Join(append(dirs, "/usr/bin", "/bin"), string(os.PathListSeparator))},
	}
	NoError(t, clientcmd.WriteToFile(kubeconfigFor(config), k.Kubeconfig), "write a kubeconfig")
	return k
}

func kubeconfigFor(config *rest.Config) clientcmdapi.Config {
	const name = "test"
	return clientcmdapi.Config{
		CurrentContext: name,
		Contexts:       map[string]*clientcmdapi.Context{name: {Cluster: name, AuthInfo: name}},
		Clusters:       map[string]*clientcmdapi.Cluster{name: {Server: config.Host, CertificateAuthorityData: config.CAData}},
		AuthInfos: map[string]*clientcmdapi.AuthInfo{name: {
			Token:                 config.BearerToken,
			ClientCertificateData: config.CertData,
			ClientKeyData:         config.KeyData,
			Impersonate:           config.Impersonate.UserName,
			ImpersonateGroups:     config.Impersonate.Groups,
		}},
	}
}

// For returns the same terminal for use in a subtest.
func (k *Kubectl) For(t testing.TB) *Kubectl {
	c := *k
	c.t = t
	return &c
}

// WithStdin returns the same terminal, whose commands read text.
func (k *Kubectl) WithStdin(text string) *Kubectl {
	c := *k
	c.stdin = text
	return &c
}

// WithEnv returns the same terminal with NAME=value pairs added to its environment.
func (k *Kubectl) WithEnv(pairs ...string) *Kubectl {
	c := *k
	c.env = slices.Concat(k.env, pairs)
	return &c
}

// Run runs kubectl, ends the test if it fails, and returns its standard output without surrounding space.
func (k *Kubectl) Run(args ...string) string {
	k.t.Helper()
	result := k.Try(args...)
	if result.ExitCode != 0 {
		k.t.Fatal(result)
	}
	return strings.TrimSpace(result.Stdout)
}

// Fail runs kubectl, ends the test if it succeeds, and returns its standard error.
func (k *Kubectl) Fail(args ...string) string {
	k.t.Helper()
	result := k.Try(args...)
	if result.ExitCode == 0 {
		k.t.Fatalf("want a failure, but %s", result)
	}
	return result.Stderr
}

// Try runs kubectl and returns how it went.
func (k *Kubectl) Try(args ...string) Result {
	k.t.Helper()
	return k.Exec("kubectl", args...)
}

// Apply runs `kubectl apply` on a manifest.
func (k *Kubectl) Apply(manifest string, flags ...string) string {
	k.t.Helper()
	return k.WithStdin(manifest).Run(append([]string{"apply", "--filename=-"}, flags...)...)
}

// Exec runs another built program, such as "helm" or "kubectl-ws", in the same terminal.
func (k *Kubectl) Exec(program string, args ...string) Result {
	k.t.Helper()
	return run(k.t, program, args, func(cmd *exec.Cmd) {
		cmd.Dir, cmd.Env, cmd.Stdin = k.Home, k.env, strings.NewReader(k.stdin)
	})
}

// WriteFile writes an executable file below Home, and returns its path.
func (k *Kubectl) WriteFile(name, content string) string {
	k.t.Helper()
	path := filepath.Join(k.Home, name)
	NoError(k.t, os.MkdirAll(filepath.Dir(path), 0o700), "make the directory of %s", name)
	NoError(k.t, os.WriteFile(path, []byte(content), 0o700), "write %s", name)
	return path
}
