package provisioner

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/kcp-dev/logicalcluster/v3"
	"github.com/spf13/pflag"
	"k8s.io/apimachinery/pkg/util/validation"

	"arbor.dev/arbor/pkg/provisioner/chart"
	"arbor.dev/arbor/pkg/provisioner/placement"
)

const unlimited = -1

type options struct {
	kubeconfig, computeKubeconfig string
	namespace                     string
	healthAddress                 string
	workers                       int
	trustedPaths                  []string
	placement                     placement.Options
	maxRunning                    int

	agentImage, podmanImage string
	agentPort               uint16
	probeInterval           time.Duration
	fsGroup                 int64
	identityProvider        string

	subdomain, clusterDomain, dnsNamespace string

	certIssuer   string
	certLifetime time.Duration

	registry, registryPasswordFile string

	// complete derives these.
	issuer       *chart.Issuer
	dockerConfig []byte
}

func (o *options) addFlags(flags *pflag.FlagSet) {
	flags.StringVar(&o.kubeconfig, "kubeconfig", "", "The kubeconfig for Arbor. Required.")
	flags.StringVar(&o.computeKubeconfig, "compute-kubeconfig", "", "The kubeconfig for the compute cluster. The default is the cluster that this runs in.")
	flags.StringVar(&o.namespace, "namespace", "arbor-provisioner",
		"The provisioner's own namespace: in Arbor's root for its Lease, and on the compute cluster for its pods, ledger and CA.")
	flags.StringVar(&o.healthAddress, "health-address", "", "The address to serve /healthz on, such as :8081.")
	flags.IntVar(&o.workers, "workers", 16, "How many Environments are worked on at once.")
	flags.StringSliceVar(&o.trustedPaths, "trusted-template-paths", []string{"root"}, "The workspaces whose templates are run. Their children are not included.")
	flags.IntVar(&o.maxRunning, "max-running-per-namespace", 1, "How many Environments may run in one namespace, or -1 for any number.")
	o.placement.AddFlags(flags)

	flags.StringVar(&o.agentImage, "agent-image", "", "The image that holds /arbor-agent. Required.")
	flags.Uint16Var(&o.agentPort, "agent-port", 7447, "The port that agents listen on.")
	flags.DurationVar(&o.probeInterval, "probe-interval", time.Minute, "How often each agent is asked for its last activity.")
	flags.StringVar(&o.podmanImage, "podman-image", "quay.io/podman/stable", "The Podman sidecar's image, where a template names none.")
	flags.Int64Var(&o.fsGroup, "fs-group", 1000, "The group that owns a pod's volumes, or -1 to leave that to the cluster.")
	flags.StringVar(&o.identityProvider, "identity-provider", "arbor", "The provider in the pods' annotation arbor.dev/identity.")

	flags.StringVar(&o.subdomain, "subdomain", "environments", "The pods' subdomain, and the name of each namespace's shared headless Service.")
	flags.StringVar(&o.clusterDomain, "cluster-domain", "cluster.local", "The compute cluster's DNS domain.")
	flags.StringVar(&o.dnsNamespace, "dns-namespace", "kube-system", "The namespace of the compute cluster's DNS pods.")

	flags.StringVar(&o.certIssuer, "cert-issuer", "",
		"The cert-manager issuer of the agents' certificates: a ClusterIssuer's name, or Issuer/NAME. The default is the provisioner's own CA.")
	flags.DurationVar(&o.certLifetime, "cert-lifetime", 90*24*time.Hour, "How long an agent's certificate lasts. It is renewed after two thirds of that.")
	flags.StringVar(&o.registry, "registry", "", "An image registry, as [USER[:PASSWORD]@]HOST. With credentials, the pods get a pull secret for it.")
	flags.StringVar(&o.registryPasswordFile, "registry-password-file", "", "A file with the password for --registry, which keeps it off the command line.")
}

// complete names the first flag that is wrong, and derives the rest of the options.
func (o *options) complete() (err error) {
	switch {
	case o.kubeconfig == "":
		return errors.New("--kubeconfig is required: it leads to Arbor")
	case o.agentImage == "":
		return errors.New("--agent-image is required: build it with build/Dockerfile.agent")
	case o.maxRunning < 1 && o.maxRunning != unlimited:
		return fmt.Errorf("--max-running-per-namespace is %d; it must be at least 1, or -1 for no limit", o.maxRunning)
	case o.workers < 1 || o.agentPort == 0 || o.probeInterval <= 0:
		return errors.New("--workers, --agent-port and --probe-interval must be above 0")
	case o.certLifetime < 6*o.probeInterval:
		return errors.New("--cert-lifetime must be at least six times --probe-interval, or a renewal could come too late")
	}
	for _, name := range []struct {
		flag     string
		problems []string
	}{
		{"--namespace", validation.IsDNS1123Label(o.namespace)},
		{"--dns-namespace", validation.IsDNS1123Label(o.dnsNamespace)},
		{"--subdomain", validation.IsDNS1035Label(o.subdomain)},
		{"--cluster-domain", validation.IsDNS1123Subdomain(o.clusterDomain)},
	} {
		if len(name.problems) > 0 {
			return fmt.Errorf("%s: %s", name.flag, name.problems[0])
		}
	}
	for _, path := range o.trustedPaths {
		if !logicalcluster.NewPath(path).IsValid() || !strings.HasPrefix(path+":", "root:") {
			return fmt.Errorf("--trusted-template-paths: %q is no path from root, such as root:acme", path)
		}
	}
	if o.issuer, err = parseIssuer(o.certIssuer); err != nil {
		return err
	}
	if o.dockerConfig, err = dockerConfig(o.registry, o.registryPasswordFile); err != nil {
		return err
	}
	return o.placement.Validate()
}

func parseIssuer(text string) (*chart.Issuer, error) {
	if text == "" {
		return nil, nil
	}
	kind, name, ok := strings.Cut(text, "/")
	if !ok {
		kind, name = "ClusterIssuer", text
	}
	if !slices.Contains([]string{"ClusterIssuer", "Issuer"}, kind) || len(validation.IsDNS1123Subdomain(name)) > 0 {
		return nil, fmt.Errorf("--cert-issuer is %q; write NAME, ClusterIssuer/NAME or Issuer/NAME", text)
	}
	return &chart.Issuer{Kind: kind, Name: name}, nil
}
