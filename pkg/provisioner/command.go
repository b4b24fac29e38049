// Package provisioner runs each Environment of an Arbor installation as a Helm release
// on a compute cluster, and reports in the Environment's status how that goes.
//
// The elected replica watches every shard (fleet.go) and the compute cluster (compute.go).
// A change on either side leads to one pass over the Environment (pass.go), which starts,
// stops or removes it. Beside that, each pod is visited at intervals (visit.go).
package provisioner

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"
	"k8s.io/klog/v2"

	"arbor.dev/arbor/pkg/provisioner/chart"
)

// Main runs the program and returns its exit code. A failure is one line on standard error.
func Main(args []string) int {
	o := new(options)
	cmd := &cobra.Command{
		Use:           "arbor-provisioner --kubeconfig FILE --compute-kubeconfig FILE --agent-image IMAGE",
		Short:         "Run Arbor's Environments on a Kubernetes cluster",
		Version:       chart.Version(),
		Args:          cobra.NoArgs,
		SilenceUsage:  true,
		SilenceErrors: true,
		RunE:          func(cmd *cobra.Command, _ []string) error { return run(cmd.Context(), o) },
	}
	o.addFlags(cmd.Flags())
	logging := flag.NewFlagSet("", flag.ContinueOnError)
	klog.InitFlags(logging)
	cmd.Flags().AddGoFlag(logging.Lookup("v"))
	cmd.SetArgs(args)

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	err := cmd.ExecuteContext(ctx)
	klog.Flush()
	if err != nil {
		fmt.Fprintln(os.Stderr, "arbor-provisioner:", err)
		return 1
	}
	return 0
}

func run(ctx context.Context, o *options) error {
	if err := o.complete(); err != nil {
		return err
	}
	arbor, err := loadConfig(o.kubeconfig)
	if err != nil {
		return fmt.Errorf("--kubeconfig: %w", err)
	}
	compute, err := loadConfig(o.computeKubeconfig)
	if err != nil {
		return fmt.Errorf("--compute-kubeconfig, which is required outside a pod: %w", err)
	}
	if o.healthAddress != "" {
		listener, err := net.Listen("tcp", o.healthAddress)
		if err != nil {
			return fmt.Errorf("--health-address: %w", err)
		}
		go serveHealth(listener)
	}
	return whileLeading(ctx, arbor, o.namespace, func(term context.Context) error {
		c, err := newController(term, o, arbor, compute)
		if err == nil {
			c.run(term)
		}
		return err
	})
}

// loadConfig reads a kubeconfig or, without one, the credentials of the pod.
func loadConfig(path string) (config *rest.Config, err error) {
	if path == "" {
		config, err = rest.InClusterConfig()
	} else {
		config, err = clientcmd.BuildConfigFromFlags("", path)
	}
	if err == nil {
		// The number of workers is what bounds the load.
		config.QPS = -1
	}
	return config, err
}

// serveHealth asks neither cluster: a restart would not bring one back.
func serveHealth(listener net.Listener) {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(http.ResponseWriter, *http.Request) {})
	server := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second}
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		klog.ErrorS(err, "No longer serving /healthz")
	}
}
