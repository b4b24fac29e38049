package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/kcp-dev/logicalcluster/v3"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/sets"
	"k8s.io/client-go/kubernetes"

	envv1alpha1 "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
	"arbor.dev/arbor/sdk/client"
	"arbor.dev/arbor/test/framework/launch"
)

var provisionerSection = section{
	name: "provisioner",
	method: "Each Environment gets a namespace and a volume. The time runs from the provisioner's start until every status says\n" +
		"Installed. The baseline is a loop of `helm install` with the same chart and values, on a new kube-apiserver.\n" +
		"No agent runs: the pods are only marked ready.",
	run: runProvisioner,
}

const provisionerTemplate = `apiVersion: environments.arbor.dev/v1alpha1
kind: EnvironmentTemplate
metadata: {name: standard, namespace: default}
spec: {defaultImage: "shell:1", primaryStorage: {defaultSize: 10Gi}}
`

// computeCluster is a kube-apiserver that takes pods.
type computeCluster struct {
	*launch.KubeAPIServer
	etcd     *launch.Etcd
	dir      string
	terminal launch.Terminal
}

func (b *bench) startComputeCluster() (c computeCluster, err error) {
	if c.dir, err = b.tempDir(); err != nil {
		return c, err
	}
	if c.etcd, err = launch.NewEtcd(c.dir); err != nil {
		return c, err
	}
	if c.KubeAPIServer, err = launch.NewKubeAPIServer(c.dir, c.etcd.URL, nil, launch.WithoutControllers...); err != nil {
		return c, err
	}
	b.processes = append(b.processes, &c.Process, &c.etcd.Process)
	if err := c.etcd.Start(); err != nil {
		return c, err
	}
	if err := c.Start(); err != nil {
		return c, err
	}
	c.terminal, err = launch.NewTerminal(filepath.Join(c.dir, "admin.kubeconfig"), c.Config(launch.Admin))
	return c, err
}

// provisioning is Arbor with Environments in root, and the cluster that they run on.
type provisioning struct {
	compute      computeCluster
	root         launch.Terminal
	environments client.ResourceWithStatus[*envv1alpha1.Environment, *envv1alpha1.EnvironmentList]
}

func runProvisioner(ctx context.Context, b *bench) error {
	a, err := b.startArbor()
	if err != nil {
		return err
	}
	p, err := b.prepareProvisioning(ctx, a)
	if err != nil {
		return err
	}
	provisioner, err := launch.NewProvisioner(ctx, p.compute.dir, a.Arbor, p.compute.KubeAPIServer, "--namespace-template=<workspaceID>", "--probe-interval=1s")
	if err != nil {
		return err
	}
	b.processes = append(b.processes, provisioner)
	began := time.Now()
	if err := provisioner.Start(); err != nil {
		return err
	}
	all, err := p.await(ctx, func(e envv1alpha1.Environment) bool { return e.Status.Conditions.IsTrue("Installed") })
	if err != nil {
		return fmt.Errorf("%w\n%s", err, launch.Tail(provisioner.Log()))
	}
	rate := float64(b.environments) / time.Since(began).Seconds()

	writes, err := p.idleWrites(ctx, all)
	if err != nil {
		return err
	}
	values, err := p.compute.terminal.Run(ctx, "", "helm", "get", "values", all[0].Status.CanonicalID, "--namespace", all[0].Status.Namespace, "--output=json")
	if err != nil {
		return err
	}
	for _, process := range slices.Backward(b.processes) {
		process.Kill()
	}
	baseline, err := b.helmInstallRate(ctx, values)
	if err != nil {
		return err
	}
	b.report(row{name: fmt.Sprintf("provision %d Environments", b.environments), unit: unitRate, arbor: rate, baseline: baseline, target: atLeast(3)})
	b.report(row{name: "objects written while they idle for 5 probes", arbor: float64(writes), target: atMost(0)})
	return nil
}

func (b *bench) prepareProvisioning(ctx context.Context, a *arbor) (p provisioning, err error) {
	if p.compute, err = b.startComputeCluster(); err != nil {
		return p, err
	}
	config := a.Config(launch.Admin, "root")
	if p.root, err = launch.NewTerminal(filepath.Join(p.compute.dir, "root.kubeconfig"), config); err != nil {
		return p, err
	}
	if _, err := p.root.Run(ctx, provisionerTemplate, "kubectl", "apply", "--filename=-"); err != nil {
		return p, err
	}
	api, err := client.New(config)
	if err != nil {
		return p, err
	}
	p.environments = api.Cluster(logicalcluster.NewPath("root")).Environments(metav1.NamespaceDefault)
	return p, b.share(ctx, b.environments, func(ctx context.Context, _, item int) error {
		_, err := p.environments.Create(ctx, &envv1alpha1.Environment{
			ObjectMeta: metav1.ObjectMeta{Name: fmt.Sprint("e", item)},
			Spec:       envv1alpha1.EnvironmentSpec{TemplateRef: &envv1alpha1.TemplateReference{Name: "standard"}},
		}, metav1.CreateOptions{})
		return err
	})
}

// await returns all Environments once each has passed the check.
func (p provisioning) await(ctx context.Context, check func(envv1alpha1.Environment) bool) ([]envv1alpha1.Environment, error) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Minute)
	defer cancel()
	list, err := p.environments.List(ctx, metav1.ListOptions{})
	if err != nil {
		return nil, err
	}
	watch, err := p.environments.Watch(ctx, metav1.ListOptions{})
	if err != nil {
		return nil, err
	}
	defer watch.Stop()
	var all []envv1alpha1.Environment
	passed := sets.New[string]()
	for event := range watch.ResultChan() {
		if e, ok := event.Object.(*envv1alpha1.Environment); ok && check(*e) && !passed.Has(e.Name) {
			passed.Insert(e.Name)
			if all = append(all, *e); len(all) == len(list.Items) {
				return all, nil
			}
		}
	}
	return nil, fmt.Errorf("only %d of %d Environments got there", len(all), len(list.Items))
}

// idleWrites lets the Environments run, and counts the objects that change on either side.
func (p provisioning) idleWrites(ctx context.Context, all []envv1alpha1.Environment) (int, error) {
	kube, err := kubernetes.NewForConfig(p.compute.Config(launch.Admin))
	if err != nil {
		return 0, err
	}
	for _, e := range all {
		ready := []byte(`{"status":{"phase":"Running","conditions":[{"type":"Ready","status":"True"}]}}`)
		if _, err := kube.CoreV1().Pods(e.Status.Namespace).Patch(ctx, e.Status.CanonicalID, types.MergePatchType, ready, metav1.PatchOptions{}, "status"); err != nil {
			return 0, err
		}
	}
	if _, err := p.await(ctx, func(e envv1alpha1.Environment) bool { return e.Status.Phase == envv1alpha1.PhaseRunning }); err != nil {
		return 0, err
	}
	versions := func(after time.Duration) (sets.Set[string], error) {
		time.Sleep(after)
		const format = `--output=jsonpath={range .items[*]}{.metadata.uid}@{.metadata.resourceVersion} {end}`
		arbor, arborErr := p.root.Run(ctx, "", "kubectl", "get", "environments,events", "--all-namespaces", format)
		compute, computeErr := p.compute.terminal.Run(ctx, "", "kubectl", "get", "namespaces,pods,services,configmaps,secrets,pvc,networkpolicies", "--all-namespaces", format)
		return sets.New(strings.Fields(arbor + " " + compute)...), errors.Join(arborErr, computeErr)
	}
	// The last Events follow the last status.
	before, beforeErr := versions(time.Second)
	after, afterErr := versions(5 * time.Second)
	return after.Difference(before).Len(), errors.Join(beforeErr, afterErr)
}

func (b *bench) helmInstallRate(ctx context.Context, values string) (float64, error) {
	checkout, err := launch.Checkout()
	if err != nil {
		return 0, err
	}
	c, err := b.startComputeCluster()
	if err != nil {
		return 0, err
	}
	chart, valuesFile := filepath.Join(checkout, "pkg", "provisioner", "chart", "environment"), filepath.Join(c.dir, "values.json")
	if err := os.WriteFile(valuesFile, []byte(values), 0o600); err != nil {
		return 0, err
	}
	began := time.Now()
	for i := range b.environments {
		name := fmt.Sprint("e", i)
		if _, err := c.terminal.Run(ctx, "", "helm", "install", name, chart, "--values", valuesFile, "--namespace", name, "--create-namespace"); err != nil {
			return 0, err
		}
	}
	return float64(b.environments) / time.Since(began).Seconds(), nil
}
