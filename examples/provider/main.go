// Command provider is an example of an API's provider. For each Greeting, in every
// workspace that has bound the export in export.yaml, it writes a ConfigMap with
// the message, and reports the message in the Greeting's status.
//
// Run it with a kubeconfig for the workspace that holds the export:
//
//	provider --kubeconfig platform.kubeconfig
package main

import (
	"context"
	"flag"
	"log"
	"os"
	"os/signal"
	"syscall"

	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"

	apisv1alpha1 "arbor.dev/arbor/sdk/apis/apis/v1alpha1"
	"arbor.dev/arbor/sdk/client"
	"arbor.dev/arbor/staging/multicluster/informer"
)

func main() {
	loading := clientcmd.NewDefaultClientConfigLoadingRules()
	flag.StringVar(&loading.ExplicitPath, "kubeconfig", "", "Kubeconfig for the workspace that holds the export. Defaults to kubectl's.")
	slice := flag.String("slice", "greetings", "Name of the APIExportEndpointSlice with the shards to serve.")
	flag.Parse()

	config, err := clientcmd.NewNonInteractiveDeferredLoadingClientConfig(loading, nil).ClientConfig()
	if err == nil {
		err = run(config, *slice)
	}
	if err != nil {
		log.Fatal(err)
	}
}

// run keeps one controller for each URL in the slice, as shards gain and lose consumers.
func run(config *rest.Config, sliceName string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	config.QPS, config.Burst = 100, 200
	arbor, err := client.New(config)
	if err != nil {
		return err
	}
	_, here := client.SplitURL(config.Host)
	running := map[string]context.CancelFunc{}
	var slices *informer.Informer[*apisv1alpha1.APIExportEndpointSlice]
	slices = informer.New(arbor.Cluster(here).APIExportEndpointSlices(), informer.Options[*apisv1alpha1.APIExportEndpointSlice]{
		OnEvent: func(e informer.Event[*apisv1alpha1.APIExportEndpointSlice]) {
			if e.Key.Name != sliceName {
				return
			}
			var endpoints []apisv1alpha1.APIExportEndpoint
			if slice, exists := slices.Get(e.Key); exists {
				endpoints = slice.Status.APIExportEndpoints
			}
			running = follow(ctx, config, running, endpoints)
		},
	})
	slices.Run(ctx)
	return nil
}

// follow starts and stops controllers, and returns those that are then running.
func follow(ctx context.Context, config *rest.Config, before map[string]context.CancelFunc, endpoints []apisv1alpha1.APIExportEndpoint) map[string]context.CancelFunc {
	running := map[string]context.CancelFunc{}
	for _, endpoint := range endpoints {
		if stop, ok := before[endpoint.URL]; ok {
			running[endpoint.URL] = stop
			delete(before, endpoint.URL)
			continue
		}
		atShard := rest.CopyConfig(config)
		atShard.Host = endpoint.URL
		c, err := newController(atShard)
		if err != nil {
			log.Printf("%s: %v", endpoint.URL, err)
			continue
		}
		shardCtx, stop := context.WithCancel(ctx)
		running[endpoint.URL] = stop
		go c.run(shardCtx)
	}
	for _, stop := range before {
		stop()
	}
	return running
}
