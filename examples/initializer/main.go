// Command initializer is an example of a third-party initializer. It gives each
// new workspace of a type a ConfigMap that says where the workspace is and who
// made it, and then lets the workspace open.
//
// It needs get and initialize on the WorkspaceType. Run it with a kubeconfig for
// the workspace that holds the type:
//
//	initializer --kubeconfig platform.kubeconfig --type example
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"sync"
	"syscall"

	"github.com/kcp-dev/logicalcluster/v3"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"

	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
	"arbor.dev/arbor/sdk/client"
)

func main() {
	loading := clientcmd.NewDefaultClientConfigLoadingRules()
	flag.StringVar(&loading.ExplicitPath, "kubeconfig", "", "Kubeconfig for the workspace that holds the type. Defaults to kubectl's.")
	typeName := flag.String("type", "example", "Name of the WorkspaceType.")
	flag.Parse()

	config, err := clientcmd.NewNonInteractiveDeferredLoadingClientConfig(loading, nil).ClientConfig()
	if err == nil {
		err = run(config, *typeName)
	}
	if err != nil {
		log.Fatal(err)
	}
}

// run works at each shard's URL. It reads them once, so restart it when a shard is added.
func run(config *rest.Config, typeName string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	config.QPS, config.Burst = 100, 200
	arbor, err := client.New(config)
	if err != nil {
		return err
	}
	_, here := client.SplitURL(config.Host)
	workspaceType, err := arbor.Cluster(here).WorkspaceTypes().Get(ctx, typeName, metav1.GetOptions{})
	if err != nil {
		return fmt.Errorf("reading the type: %w", err)
	}
	name := corev1alpha1.LogicalClusterInitializer(logicalcluster.From(workspaceType).String() + ":" + typeName)

	var controllers []*controller
	for _, endpoint := range workspaceType.Status.VirtualWorkspaces {
		if endpoint.Type != tenancyv1alpha1.VirtualWorkspaceTypeInitializing {
			continue
		}
		atShard := rest.CopyConfig(config)
		atShard.Host = endpoint.URL
		c, err := newController(atShard, name)
		if err != nil {
			return err
		}
		controllers = append(controllers, c)
	}
	if len(controllers) == 0 {
		return errors.New("the type's status has no URL for an initializer; set spec.initializer to true")
	}
	var running sync.WaitGroup
	for _, c := range controllers {
		running.Go(func() { c.run(ctx) })
	}
	running.Wait()
	return nil
}
