package e2e

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/kubernetes"
	"k8s.io/client-go/tools/clientcmd"

	"arbor.dev/arbor/test/framework"
	"arbor.dev/arbor/test/framework/launch"
)

// chartNode stands in for a kubelet: it runs a pod's containers as processes, with directories for its volumes and
// loopback ports for the Services.
type chartNode struct {
	secret   *corev1.Secret
	ports    map[string]int
	services *strings.Replacer
}

// mount returns the container's arguments, with its volumes below dir.
func (n chartNode) mount(t *testing.T, dir string, pod corev1.PodSpec, container corev1.Container) []string {
	t.Helper()
	args := slices.Clone(container.Args)
	for _, mount := range container.VolumeMounts {
		path := filepath.Join(dir, mount.Name)
		framework.NoError(t, os.MkdirAll(path, 0o700), "make volume %s", mount.Name)
		if i := slices.IndexFunc(pod.Volumes, func(v corev1.Volume) bool { return v.Name == mount.Name }); i >= 0 {
			framework.WantEqual(t, "the volume's Secret", pod.Volumes[i].Secret.SecretName, n.secret.Name)
			for _, item := range pod.Volumes[i].Secret.Items {
				content := n.services.Replace(string(n.secret.Data[item.Key]))
				framework.NoError(t, os.WriteFile(filepath.Join(path, item.Path), []byte(content), 0o600), "write %s", item.Path)
			}
		}
		for i, arg := range container.Args {
			if flag, rest, ok := strings.Cut(arg, "="+mount.MountPath+"/"); ok {
				args[i] = flag + "=" + filepath.Join(path, rest)
			}
		}
	}
	for i := range args {
		args[i] = n.services.Replace(args[i])
	}
	return args
}

func (n chartNode) run(t *testing.T, shard, dir string, pod corev1.PodSpec) *launch.Process {
	t.Helper()
	for _, container := range pod.InitContainers {
		if result := framework.Run(t, "arbor", n.mount(t, dir, pod, container)...); result.ExitCode != 0 {
			t.Fatal(result)
		}
	}
	container := pod.Containers[0]
	process := framework.StartProcess(t, "arbor", append(n.mount(t, dir, pod, container), "--bind-address=127.0.0.1", fmt.Sprint("--secure-port=", n.ports[shard]))...)
	for _, probe := range []*corev1.Probe{container.StartupProbe, container.LivenessProbe, container.ReadinessProbe} {
		process.ReadyURL = fmt.Sprintf("https://127.0.0.1:%d%s", n.ports[shard], probe.HTTPGet.Path)
		framework.NoError(t, process.WaitReady(), "probe shard %s", shard)
	}
	return process
}

func TestShardChart(t *testing.T) {
	t.Parallel()
	config := framework.StartKubeAPIServer(t).Config(framework.Admin)
	k, host := framework.NewKubectl(t, config), kubernetes.NewForConfigOrDie(config)
	chart, err := filepath.Abs("../../config/chart")
	framework.NoError(t, err, "find the chart")
	helm := func(flags ...string) framework.Result {
		return k.Exec("helm", append([]string{"upgrade", "--install", "arbor", chart, "--namespace=arbor"}, flags...)...)
	}
	install := func(values string) *corev1.Secret {
		if result := helm("--values", k.WriteFile("values.yaml", values)); result.ExitCode != 0 {
			t.Fatal(result)
		}
		secret, err := host.CoreV1().Secrets("arbor").Get(t.Context(), "arbor-credentials", metav1.GetOptions{})
		framework.NoError(t, err, "get the credentials")
		return secret
	}
	k.Apply(`{apiVersion: v1, kind: Namespace, metadata: {name: arbor, labels: {pod-security.kubernetes.io/enforce: restricted}}}`)
	k.Run("create", "serviceaccount", "default", "--namespace=arbor")

	framework.WantContains(t, helm().Stderr, "set image")
	framework.WantContains(t, helm("--set=image=arbor,shards.eu.replicas=2").Stderr, "need etcdServers")
	framework.WantContains(t, helm("--set=image=arbor,shards.eu.replcas=2").Stderr, "replcas")
	first := install(`image: arbor`)
	secret := install(`
image: arbor
shards:
  root: {maxWorkspaces: 0}
  eu: {labels: {region: eu, tier: gold}, maxWorkspaces: 1000000}
  us: {replicas: 2, etcdServers: ["https://etcd-0:2379", "https://etcd-1:2379"], etcdTLSSecret: etcd-client}`)
	if !bytes.Equal(first.Data["ca.key"], secret.Data["ca.key"]) {
		t.Fatal("the upgrade replaced the CA")
	}
	framework.WantEqual(t, "disruption budgets", k.Run("get", "pdb", "--namespace=arbor", "-o", "name"), "poddisruptionbudget.policy/arbor-us")

	pods := map[string]corev1.PodSpec{}
	for _, shard := range []string{"root", "eu", "us"} {
		set, err := host.AppsV1().StatefulSets("arbor").Get(t.Context(), "arbor-"+shard, metav1.GetOptions{})
		framework.NoError(t, err, "get the StatefulSet of %s", shard)
		pods[shard] = set.Spec.Template.Spec
		pod := &corev1.Pod{ObjectMeta: metav1.ObjectMeta{Name: shard, Labels: set.Spec.Template.Labels}, Spec: *set.Spec.Template.Spec.DeepCopy()}
		pod.Spec.Volumes = append(pod.Spec.Volumes, corev1.Volume{Name: set.Spec.VolumeClaimTemplates[0].Name})
		_, err = host.CoreV1().Pods("arbor").Create(t.Context(), pod, metav1.CreateOptions{})
		framework.NoError(t, err, "create a pod of %s where only restricted ones are allowed", shard)
	}
	for name, want := range map[string]int{"arbor": 3, "arbor-root": 1, "arbor-eu": 1} {
		service, err := host.CoreV1().Services("arbor").Get(t.Context(), name, metav1.GetOptions{})
		framework.NoError(t, err, "get Service %s", name)
		selected, err := host.CoreV1().Pods("arbor").List(t.Context(), metav1.ListOptions{LabelSelector: metav1.FormatLabelSelector(metav1.SetAsLabelSelector(service.Spec.Selector))})
		framework.NoError(t, err, "list pods")
		framework.WantEqual(t, "pods behind "+name, len(selected.Items), want)
	}

	node := chartNode{secret: secret, ports: map[string]int{"root": framework.FreePort(t), "eu": framework.FreePort(t)}}
	node.services = strings.NewReplacer(
		"arbor-root.arbor.svc:6443", fmt.Sprint("127.0.0.1:", node.ports["root"]),
		"arbor-eu.arbor.svc:6443", fmt.Sprint("127.0.0.1:", node.ports["eu"]),
		"arbor.arbor.svc:6443", fmt.Sprint("127.0.0.1:", node.ports["eu"]))
	euVolumes := t.TempDir()
	root, eu := node.run(t, "root", t.TempDir(), pods["root"]), node.run(t, "eu", euVolumes, pods["eu"])
	admin, err := clientcmd.RESTConfigFromKubeConfig([]byte(node.services.Replace(string(secret.Data["kubeconfig"]))))
	framework.NoError(t, err, "read the chart's kubeconfig")
	operator := framework.NewKubectl(t, admin)
	framework.WantContains(t, operator.Run("create", "workspace", "tenant", "--location-selector=region=eu,tier=gold", "--enter"), "root:tenant")

	root.Kill()
	eu.Kill()
	node.run(t, "eu", euVolumes, pods["eu"])
	operator.Run("create", "configmap", "while-root-is-down", "--server="+node.services.Replace("https://arbor.arbor.svc:6443/clusters/root:tenant"))
}
