//go:build linux

package e2e

import (
	"fmt"
	"os"
	"strings"
	"testing"

	authenticationv1 "k8s.io/api/authentication/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/kubernetes"
	"k8s.io/client-go/rest"

	envv1alpha1 "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
	"arbor.dev/arbor/test/framework"
	"arbor.dev/arbor/test/framework/launch"
)

// TestProvisioner runs several installations of Arbor, each with a provisioner, against one compute cluster.
func TestProvisioner(t *testing.T) {
	t.Parallel()
	compute := startProvCompute(t)
	for name, test := range map[string]func(*testing.T, *provCompute){
		"Defaults": provTestDefaults,
		"Flags":    provTestFlags,
		"Outages":  provTestOutages,
		"Damage":   provTestDamage,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, compute)
		})
	}
}

func provTestDefaults(t *testing.T, compute *provCompute) {
	site := newProvSite(t, compute, framework.StartServer(t, framework.Users(provOddUsers...)))
	site.restart(t, "--probe-interval=1s")
	t.Run("Together", func(t *testing.T) {
		for name, test := range map[string]func(*testing.T, *provSite){
			"Lifecycle":       provTestLifecycle,
			"Pod":             provTestPod,
			"Volumes":         provTestVolumes,
			"Reasons":         provTestReasons,
			"Trust":           provTestTrust,
			"Deletion":        provTestDeletion,
			"RunningLimit":    provTestRunningLimit,
			"PreCreated":      provTestPreCreated,
			"LocalIdentities": provTestLocalIdentities,
			"Agent":           agentTestInPod,
			"AgentInitFails":  agentTestFailingInitScript,
			"Idle":            agentTestIdle,
		} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				test(t, site)
			})
		}
	})
	t.Run("Names", func(t *testing.T) { provTestNames(t, site) })
}

const provNamespace = "arbor-provisioner"

// provCompute is a kube-apiserver with the shipped RBAC and a stand-in for its nodes.
type provCompute struct {
	server  *launch.KubeAPIServer
	kube    kubernetes.Interface
	kubectl *framework.Kubectl
	kubelet *provKubelet
}

func startProvCompute(t *testing.T) *provCompute {
	// No controller runs that would take the plugin's finalizer off a claim.
	server := framework.StartKubeAPIServer(t, "--disable-admission-plugins=StorageObjectInUseProtection")
	config := server.Config(framework.Admin)
	c := &provCompute{server: server, kube: kubernetes.NewForConfigOrDie(config), kubectl: framework.NewKubectl(t, config)}
	c.kubectl.Apply(provShipped(t, "compute-rbac.yaml") + "---\n" + provShipped(t, "deployment.yaml"))
	c.kubelet = startProvKubelet(t, c.kube)
	return c
}

func provShipped(t *testing.T, name string) string {
	data, err := os.ReadFile("../../config/provisioner/" + name)
	framework.NoError(t, err, "read %s", name)
	return string(data)
}

func provToken(t *testing.T, kube kubernetes.Interface, namespace, account string) framework.User {
	t.Helper()
	token, err := kube.CoreV1().ServiceAccounts(namespace).CreateToken(t.Context(), account, &authenticationv1.TokenRequest{}, metav1.CreateOptions{})
	framework.NoError(t, err, "get a token for %s", account)
	return framework.User{Token: token.Status.Token}
}

func (c *provCompute) helm(t *testing.T, args ...string) string {
	t.Helper()
	result := c.kubectl.For(t).Exec("helm", args...)
	if result.ExitCode != 0 {
		t.Fatal(result)
	}
	return result.Stdout
}

// provSite is an installation of Arbor and its provisioner, which has only the shipped RBAC on both sides.
type provSite struct {
	*provCompute
	arbor *framework.PrivateServer
	// owner is the test that the provisioner lives as long as.
	owner       *testing.T
	provisioner *launch.Process
	// arborConfig and computeConfig are the provisioner's, from its next start.
	arborConfig, computeConfig *rest.Config
	agentPort                  int
}

const provImage = "shell:1"

func newProvSite(t *testing.T, compute *provCompute, arbor *framework.PrivateServer) *provSite {
	root := arbor.Root()
	root.Kubectl(t, framework.Admin).Apply(provShipped(t, "arbor-rbac.yaml") + `---
{apiVersion: v1, kind: Namespace, metadata: {name: arbor-shared}}
---
apiVersion: environments.arbor.dev/v1alpha1
kind: EnvironmentTemplate
metadata:
  name: standard
  namespace: arbor-shared
  labels: {environments.arbor.dev/default-template: "true"}
spec: {defaultImage: "` + provImage + `", allowCustomImages: true, primaryStorage: {defaultSize: 1Gi}}
`)
	var token string
	framework.Eventually(t, "the shipped Secret has a token", func() error {
		secret, err := root.Kube(framework.Admin).CoreV1().Secrets(provNamespace).Get(t.Context(), "arbor-provisioner", metav1.GetOptions{})
		if token = string(secret.Data["token"]); err == nil && token == "" {
			err = fmt.Errorf("it has %d keys", len(secret.Data))
		}
		return err
	})
	return &provSite{
		provCompute: compute, arbor: arbor, owner: t, agentPort: framework.FreePort(t),
		arborConfig:   root.Config(framework.User{Token: token}),
		computeConfig: compute.server.Config(provToken(t, compute.kube, provNamespace, "arbor-provisioner")),
	}
}

func (s *provSite) spawn(flags ...string) *launch.Process {
	return framework.StartProcess(s.owner, "arbor-provisioner", append([]string{
		"--kubeconfig=" + framework.NewKubectl(s.owner, s.arborConfig).Kubeconfig,
		"--compute-kubeconfig=" + framework.NewKubectl(s.owner, s.computeConfig).Kubeconfig,
		"--agent-image=registry.example/arbor-agent:v1.2.3",
		fmt.Sprintf("--agent-port=%d", s.agentPort),
	}, flags...)...)
}

func (s *provSite) stop(t *testing.T) {
	t.Helper()
	if s.provisioner != nil && s.provisioner.Running() {
		framework.NoError(t, s.provisioner.Stop(), "stop the provisioner")
	}
}

func (s *provSite) restart(t *testing.T, flags ...string) {
	t.Helper()
	s.stop(t)
	s.provisioner = s.spawn(flags...)
	provAwaitLog(t, s.provisioner, "Leading")
}

func provAwaitLog(t *testing.T, process *launch.Process, text string) {
	t.Helper()
	framework.Eventually(t, "the provisioner logs "+text, func() error {
		if log := process.Log(); !strings.Contains(log, text) {
			return fmt.Errorf("its log ends with:\n%s", launch.Tail(log))
		}
		return nil
	})
}

// template writes a template into root's shared namespace, and returns the option that uses it.
func (s *provSite) template(t *testing.T, pod envv1alpha1.PodSettings) func(*envv1alpha1.EnvironmentSpec) {
	t.Helper()
	template := &envv1alpha1.EnvironmentTemplate{
		ObjectMeta: metav1.ObjectMeta{Name: framework.UniqueName(t)},
		Spec:       envv1alpha1.EnvironmentTemplateSpec{DefaultImage: provImage, AllowCustomImages: true, Pod: pod},
	}
	_, err := s.templates(t).Create(t.Context(), template, metav1.CreateOptions{})
	framework.NoError(t, err, "create a template")
	return func(spec *envv1alpha1.EnvironmentSpec) {
		spec.TemplateRef = &envv1alpha1.TemplateReference{Name: template.Name}
	}
}

func TestProvisionerRefusesBadFlags(t *testing.T) {
	t.Parallel()
	for flag, want := range map[string]string{
		"--agent-image=":                       "--agent-image is required",
		"--namespace-template=<user>-env":      "<user> is no placeholder",
		"--namespace-max-length=64":            "from 16 to 63",
		"--namespace-annotations=team=a":       "would be everyone's",
		"--max-running-per-namespace=0":        "-1 for no limit",
		"--trusted-template-paths=acme":        "no path from root",
		"--cert-issuer=Vault/a":                "Issuer/NAME",
		"--registry=:hunter2@registry.example": "--registry must be",
	} {
		result := framework.Run(t, "arbor-provisioner", "--kubeconfig=none", "--agent-image=agent", flag)
		if result.ExitCode != 1 || !strings.Contains(result.Stderr, want) || strings.Contains(result.Stderr, "hunter2") {
			t.Errorf("want %q, but %s", want, result)
		}
	}
}
