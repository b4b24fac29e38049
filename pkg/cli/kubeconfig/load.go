// Package kubeconfig reads where in the tree a user is, and records their moves,
// without ever losing or half-writing a kubeconfig.
package kubeconfig

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/kcp-dev/logicalcluster/v3"
	"github.com/spf13/pflag"
	_ "k8s.io/client-go/plugin/pkg/client/auth/oidc" // the auth provider that kubectl has
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"
	clientcmdapi "k8s.io/client-go/tools/clientcmd/api"

	"arbor.dev/arbor/sdk/client"
)

// The contexts that hold the user's place. Each has a cluster entry of the same name.
const (
	CurrentContext  = "workspace.kcp.io/current"
	PreviousContext = "workspace.kcp.io/previous"
)

// Flags are kubectl's options for choosing a kubeconfig, a context and credentials.
type Flags struct {
	file      string
	overrides clientcmd.ConfigOverrides
}

// AddTo registers the flags.
func (f *Flags) AddTo(fs *pflag.FlagSet) {
	fs.StringVar(&f.file, "kubeconfig", "", "kubeconfig file, in place of $KUBECONFIG or ~/.kube/config")
	fs.StringVar(&f.overrides.CurrentContext, "context", "", "context to start from, in place of the current one")
	fs.StringVar(&f.overrides.Context.AuthInfo, "user", "", "kubeconfig user, in place of the context's")
	fs.StringVar(&f.overrides.AuthInfo.Token, "token", "", "bearer token for this command; it is not saved")
	fs.StringVar(&f.overrides.AuthInfo.Impersonate, "as", "", "user to impersonate for this command")
	fs.StringArrayVar(&f.overrides.AuthInfo.ImpersonateGroups, "as-group", nil, "group to impersonate for this command; may be repeated")
	fs.StringVar(&f.overrides.Timeout, "request-timeout", "30s", "time limit for each request; 0 for none")
}

func (f *Flags) rules() *clientcmd.ClientConfigLoadingRules {
	rules := clientcmd.NewDefaultClientConfigLoadingRules()
	rules.ExplicitPath = f.file
	return rules
}

// Config is the user's kubeconfig files, merged as kubectl merges them.
type Config struct {
	flags  *Flags
	merged *clientcmdapi.Config
}

// Load reads the kubeconfig.
func (f *Flags) Load() (*Config, error) {
	merged, err := f.rules().Load()
	if err != nil {
		return nil, fmt.Errorf("cannot read the kubeconfig: %w", err)
	}
	return &Config{flags: f, merged: merged}, nil
}

// Contexts returns the names of all contexts, sorted.
func (c *Config) Contexts() []string {
	return slices.Sorted(maps.Keys(c.merged.Contexts))
}

// Has reports whether there is a context of that name.
func (c *Config) Has(name string) bool {
	return c.merged.Contexts[name] != nil
}

// Active returns the place that --context names, or else the current context.
func (c *Config) Active() (Place, error) {
	name := cmp.Or(c.flags.overrides.CurrentContext, c.merged.CurrentContext)
	if name == "" {
		return Place{}, errors.New("the kubeconfig has no current context; set KUBECONFIG, or pass --kubeconfig or --context")
	}
	return c.Place(name)
}

// Place returns the context of that name, with the user that --user names.
func (c *Config) Place(name string) (Place, error) {
	if !c.Has(name) {
		return Place{}, fmt.Errorf("the kubeconfig has no context %q; see kubectl config get-contexts", name)
	}
	context := *c.merged.Contexts[name]
	context.AuthInfo = cmp.Or(c.flags.overrides.Context.AuthInfo, context.AuthInfo)
	cluster := c.merged.Clusters[context.Cluster]
	if cluster == nil || cluster.Server == "" {
		return Place{}, fmt.Errorf("context %q uses cluster %q, for which the kubeconfig has no server", name, context.Cluster)
	}
	return Place{origin: name, context: context, cluster: *cluster}, nil
}

// RESTConfig returns the settings for reaching p's server, with the flags applied.
func (c *Config) RESTConfig(p Place) (*rest.Config, error) {
	overrides := c.flags.overrides
	overrides.CurrentContext = p.origin
	return clientcmd.NewNonInteractiveClientConfig(*c.merged, p.origin, &overrides, c.flags.rules()).ClientConfig()
}

// Place is a context with its cluster entry: a workspace, and the way to reach it.
type Place struct {
	origin  string
	context clientcmdapi.Context
	cluster clientcmdapi.Cluster
}

// Context is the name of the context that the place was read or derived from.
func (p Place) Context() string { return p.origin }

// Namespace is the context's namespace, if it has one.
func (p Place) Namespace() string { return p.context.Namespace }

// Server is the place's URL.
func (p Place) Server() string { return p.cluster.Server }

// Path is the place's workspace. It is empty if the URL names none.
func (p Place) Path() logicalcluster.Path {
	_, path := client.SplitURL(p.cluster.Server)
	return path
}

// At returns the workspace at path, reached as p is. The host stays the same, so
// credentials never follow a URL that the server supplied. A namespace belongs to
// its workspace and is left behind.
func (p Place) At(path logicalcluster.Path) (Place, error) {
	if path != p.Path() {
		p.context.Namespace = ""
	}
	var err error
	p.cluster.Server, err = client.JoinURL(p.cluster.Server, path)
	return p, err
}
