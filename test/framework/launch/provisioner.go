package launch

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"

	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"
	clientcmdapi "k8s.io/client-go/tools/clientcmd/api"
)

// WithoutControllers are the flags that let a kube-apiserver with no controller beside it take
// pods in any namespace, let go of claims, and hold more than a few hundred Services.
var WithoutControllers = []string{
	"--disable-admission-plugins=ServiceAccount,StorageObjectInUseProtection",
	"--service-cluster-ip-range=10.0.0.0/16",
}

// Terminal runs kubectl and helm against one server, with nothing of the machine's environment.
type Terminal struct {
	// Kubeconfig is the path of its kubeconfig.
	Kubeconfig string
}

// NewTerminal writes a kubeconfig for config to path. The programs keep their caches beside it.
func NewTerminal(path string, config *rest.Config) (Terminal, error) {
	const name = "default"
	return Terminal{Kubeconfig: path}, clientcmd.WriteToFile(clientcmdapi.Config{
		CurrentContext: name,
		Contexts:       map[string]*clientcmdapi.Context{name: {Cluster: name, AuthInfo: name}},
		Clusters:       map[string]*clientcmdapi.Cluster{name: {Server: config.Host, CertificateAuthorityData: config.CAData}},
		AuthInfos:      map[string]*clientcmdapi.AuthInfo{name: {Token: config.BearerToken}},
	}, path)
}

// Run runs a built program to its end, and returns its standard output.
func (t Terminal) Run(ctx context.Context, stdin, program string, args ...string) (string, error) {
	path, err := Find(program)
	if err != nil {
		return "", err
	}
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, path, args...)
	cmd.Env = []string{"KUBECONFIG=" + t.Kubeconfig, "HOME=" + filepath.Dir(t.Kubeconfig)}
	cmd.Stdin, cmd.Stderr = strings.NewReader(stdin), &stderr
	stdout, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s %s: %w: %s", program, strings.Join(args, " "), err, &stderr)
	}
	return string(stdout), nil
}

// NewProvisioner applies the shipped RBAC to both running servers, and prepares a provisioner that
// has no other rights and keeps its files in dir. It does not start it.
func NewProvisioner(ctx context.Context, dir string, arbor *Arbor, compute *KubeAPIServer, flags ...string) (*Process, error) {
	arborKubeconfig, arborErr := grantProvisioner(ctx, dir, "arbor", arbor.Config(Admin, "root"))
	computeKubeconfig, computeErr := grantProvisioner(ctx, dir, "compute", compute.Config(Admin))
	return &Process{
		Program: "arbor-provisioner",
		Args: append([]string{
			"--kubeconfig=" + arborKubeconfig, "--compute-kubeconfig=" + computeKubeconfig, "--agent-image=arbor-agent:dev",
		}, flags...),
		LogFile: filepath.Join(dir, "arbor-provisioner.log"),
	}, errors.Join(arborErr, computeErr)
}

func grantProvisioner(ctx context.Context, dir, side string, config *rest.Config) (kubeconfig string, err error) {
	checkout, err := Checkout()
	if err != nil {
		return "", err
	}
	// The admin's kubeconfig is replaced by the provisioner's.
	path := filepath.Join(dir, "provisioner-"+side+".kubeconfig")
	admin, err := NewTerminal(path, config)
	if err != nil {
		return "", err
	}
	if _, err := admin.Run(ctx, "", "kubectl", "apply", "--filename", filepath.Join(checkout, "config", "provisioner", side+"-rbac.yaml")); err != nil {
		return "", err
	}
	token, err := admin.Run(ctx, "", "kubectl", "create", "token", "arbor-provisioner", "--namespace=arbor-provisioner", "--duration=24h")
	if err != nil {
		return "", err
	}
	config.BearerToken = strings.TrimSpace(token)
	_, err = NewTerminal(path, config)
	return path, err
}
