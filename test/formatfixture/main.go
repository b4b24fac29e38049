// Command formatfixture writes the data directory that every later release must open, as
// test/e2e/testdata/format-1/root.tar.gz. It runs the arbor and kubectl in bin/:
//
//	make build bin/kubectl && go -C test run ./formatfixture
//
// Once a release has shipped with format 1, the fixture stands for its users' data: do not
// replace it, but add another beside it.
package main

import (
	"bytes"
	"embed"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"k8s.io/client-go/tools/clientcmd"

	"arbor.dev/arbor/test/framework/launch"
)

//go:embed manifests
var manifests embed.FS

func main() {
	if err := generate(); err != nil {
		fmt.Fprintln(os.Stderr, "formatfixture:", err)
		os.Exit(1)
	}
}

func generate() (err error) {
	checkout, err := launch.Checkout()
	if err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "arbor-fixture-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	alice := launch.User{Name: "alice"}
	arbor, err := launch.NewArbor(dir, []launch.User{alice})
	if err != nil {
		return err
	}
	if err := arbor.Start(); err != nil {
		return err
	}
	defer arbor.Kill()

	s := &script{arbor: arbor, cache: filepath.Join(dir, "cache")}
	s.apply("root", "root.yaml")
	s.await("root", "workspace/acme", "Ready")
	s.apply("root:acme", "acme.yaml")
	s.await("root:acme", "workspace/web", "Ready")
	s.apply("root:acme:web", "web.yaml")
	s.await("root:acme:web", "apibinding/gadgets", "Bound")
	s.apply("root:acme:web", "web-objects.yaml")
	// Unlike one that is requested, the token in a Secret is valid whatever the date.
	s.kubectl("root:acme:web", nil, "wait", "secret/robot", "--for=jsonpath={.data.token}", "--timeout=1m")
	robot := s.kubectl("root:acme:web", nil, "get", "secret/robot", "--output=go-template={{base64decode .data.token}}")
	s.kubectl("user:alice", nil, "--token="+alice.BearerToken(), "create", "configmap", "diary", "--from-literal=mark=at home")
	if s.err != nil {
		return s.err
	}
	if err := arbor.Stop(); err != nil {
		return err
	}
	config, err := clientcmd.LoadFromFile(arbor.AdminKubeconfig())
	if err != nil {
		return err
	}
	return pack(arbor.RootDirectory, filepath.Join(checkout, "test", "e2e", "testdata", "format-1", "root.tar.gz"), map[string]string{
		"THROWAWAY-KEYS.txt": "The keys and tokens here are public test data. Never serve this directory to anyone.\n",
		"robot.token":        robot,
		"admin.token":        config.AuthInfos[config.Contexts["root"].AuthInfo].Token,
	})
}

// script runs kubectl until the first failure.
type script struct {
	arbor *launch.Arbor
	cache string
	err   error
}

func (s *script) apply(workspace, manifest string) {
	data, err := manifests.ReadFile("manifests/" + manifest)
	s.err = errors.Join(s.err, err)
	s.kubectl(workspace, data, "create", "--filename=-")
}

func (s *script) await(workspace, object, phase string) {
	s.kubectl(workspace, nil, "wait", object, "--for=jsonpath={.status.phase}="+phase, "--timeout=1m")
}

func (s *script) kubectl(workspace string, stdin []byte, args ...string) string {
	path, err := launch.Find("kubectl")
	if s.err = errors.Join(s.err, err); s.err != nil {
		return ""
	}
	var stderr strings.Builder
	cmd := exec.Command(path, append([]string{
		"--kubeconfig=" + s.arbor.AdminKubeconfig(), "--cache-dir=" + s.cache, "--server=" + s.arbor.URL + "/clusters/" + workspace,
	}, args...)...)
	cmd.Stdin, cmd.Stderr = bytes.NewReader(stdin), &stderr
	out, err := cmd.Output()
	if err != nil {
		s.err = fmt.Errorf("kubectl in %s: %w: %s", workspace, err, &stderr)
	}
	return strings.TrimSpace(string(out))
}
