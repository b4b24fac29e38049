// Demo starts Arbor, a kube-apiserver and the provisioner on loopback, and takes one
// Environment through its life. The kube-apiserver has no nodes, so the pod stays Pending.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"

	"arbor.dev/arbor/test/framework/launch"
)

const template = `apiVersion: v1
kind: Namespace
metadata: {name: arbor-shared}
---
apiVersion: environments.arbor.dev/v1alpha1
kind: EnvironmentTemplate
metadata:
  name: standard
  namespace: arbor-shared
  labels: {environments.arbor.dev/default-template: "true"}
spec:
  defaultImage: debian:stable
  primaryStorage: {defaultSize: 10Gi}
`

const environment = `apiVersion: environments.arbor.dev/v1alpha1
kind: Environment
metadata: {name: shell}
`

var alice = launch.User{Name: "alice"}

func main() {
	keep := flag.Bool("keep", false, "leave everything running until interrupted")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, *keep)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

// demo holds the running programs, and a terminal for each of the three parts that people play.
type demo struct {
	processes            []*launch.Process
	admin, user, compute launch.Terminal
}

func run(ctx context.Context, keep bool) (err error) {
	dir, err := os.MkdirTemp("", "arbor-demo-")
	if err != nil {
		return err
	}
	d := &demo{}
	defer func() {
		for _, p := range d.processes {
			p.Kill()
		}
		err = errors.Join(err, os.RemoveAll(dir))
	}()
	fmt.Println("# Starting Arbor, etcd, kube-apiserver and arbor-provisioner.")
	if err := d.start(ctx, dir); err != nil {
		return err
	}
	if err := d.show(ctx); err != nil || !keep {
		return err
	}
	fmt.Printf("\n# Running until interrupted. The kubeconfigs:\n%s\n%s\n%s\n", d.admin.Kubeconfig, d.user.Kubeconfig, d.compute.Kubeconfig)
	<-ctx.Done()
	return nil
}

func (d *demo) start(ctx context.Context, dir string) error {
	arbor, err := launch.NewArbor(dir, []launch.User{alice})
	if err != nil {
		return err
	}
	etcd, err := launch.NewEtcd(dir)
	if err != nil {
		return err
	}
	compute, err := launch.NewKubeAPIServer(dir, etcd.URL, nil, launch.WithoutControllers...)
	if err != nil {
		return err
	}
	d.processes = []*launch.Process{&arbor.Process, &compute.Process, &etcd.Process}
	for _, start := range []func() error{arbor.Start, etcd.Start, compute.Start} {
		if err := start(); err != nil {
			return err
		}
	}
	provisioner, err := launch.NewProvisioner(ctx, dir, arbor, compute)
	if err != nil {
		return err
	}
	d.processes = append(d.processes, provisioner)
	var errs [3]error
	d.admin, errs[0] = launch.NewTerminal(filepath.Join(dir, "admin.kubeconfig"), arbor.Config(launch.Admin, "root"))
	d.user, errs[1] = launch.NewTerminal(filepath.Join(dir, "alice.kubeconfig"), arbor.Config(alice, "user:alice"))
	d.compute, errs[2] = launch.NewTerminal(filepath.Join(dir, "compute.kubeconfig"), compute.Config(launch.Admin))
	return errors.Join(append(errs[:], provisioner.Start())...)
}

func (d *demo) show(ctx context.Context) error {
	for _, step := range []struct {
		comment        string
		terminal       launch.Terminal
		command, stdin string
	}{
		{"An admin writes a default template in root.", d.admin, "kubectl apply -f -", template},
		{"Alice creates an Environment at home.", d.user, "kubectl apply -f -", environment},
		{"", d.user, "kubectl wait environment/shell --for=condition=Installed --timeout=2m", ""},
		{"It is a release in her namespace on the compute cluster.", d.compute, "helm list --all-namespaces", ""},
		{"That has no nodes, so the pod stays Pending.", d.compute, "kubectl get pods,services,pvc,networkpolicies -n alice-env", ""},
		{"Her Environment says where it is.", d.user, "kubectl get environment/shell -o jsonpath={.status.dnsName}", ""},
		{"She stops it.", d.user, `kubectl patch environment/shell --type=merge -p {"spec":{"desiredStatus":"Stopped"}}`, ""},
		{"", d.user, "kubectl wait environment/shell --for=jsonpath={.status.phase}=Stopped --timeout=2m", ""},
		{"The pod has gone, and the volume has not.", d.compute, "kubectl get pods,pvc -n alice-env", ""},
	} {
		if step.comment != "" {
			fmt.Printf("\n# %s\n", step.comment)
		}
		fmt.Printf("$ %s\n%s", step.command, step.stdin)
		words := strings.Fields(step.command)
		output, err := step.terminal.Run(ctx, step.stdin, words[0], words[1:]...)
		if err != nil {
			return err
		}
		fmt.Println(strings.TrimRight(output, "\n"))
	}
	return nil
}
