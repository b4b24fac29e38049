package server

import (
	"errors"
	"net"
	"slices"
	"time"

	"github.com/spf13/pflag"
	utilerrors "k8s.io/apimachinery/pkg/util/errors"
	genericoptions "k8s.io/apiserver/pkg/server/options"
	cliflag "k8s.io/component-base/cli/flag"

	"arbor.dev/arbor/pkg/authn"
	"arbor.dev/arbor/pkg/etcd"
	"arbor.dev/arbor/pkg/home"
	"arbor.dev/arbor/pkg/serviceaccount"
	"arbor.dev/arbor/pkg/tenant"
)

// Options are the flags of `arbor start`.
type Options struct {
	RootDirectory string
	TenantLimits  tenant.Limits
	HomeLimits    tenant.Limits
	Batteries     []string
	EventTTL      time.Duration

	WebhookAllowedCIDRs []string

	SharedTemplateNamespace sharedNamespace

	Serving          *genericoptions.SecureServingOptions
	Etcd             etcd.Options
	EncryptionConfig string
	Authentication   authn.Options
	ServiceAccounts  serviceaccount.Options
	Audit            *genericoptions.AuditOptions
	Homes            home.Options
	Shard            ShardOptions
}

// NewOptions returns the defaults.
func NewOptions() *Options {
	serving := genericoptions.NewSecureServingOptions()
	serving.BindAddress, serving.BindPort, serving.Required = net.IPv4(127, 0, 0, 1), 6443, true
	// HTTP/2 looks at every open stream of a connection for each frame that it writes, so a client with more opens another.
	serving.HTTP2MaxStreamsPerConnection = 100
	return &Options{
		RootDirectory:   ".arbor",
		TenantLimits:    tenant.DefaultLimits(),
		HomeLimits:      tenant.DefaultHomeLimits(),
		Batteries:       slices.Clone(allBatteries),
		EventTTL:        time.Hour,
		Serving:         serving,
		Etcd:            etcd.NewOptions(),
		Authentication:  authn.NewOptions(),
		ServiceAccounts: serviceaccount.NewOptions(),
		Audit:           genericoptions.NewAuditOptions(),
		Homes:           home.NewOptions(),
		Shard:           ShardOptions{MaxWorkspaces: 250_000},

		SharedTemplateNamespace: defaultSharedNamespace,
	}
}

// Flags binds the options to flags, in the sections that --help shows.
func (o *Options) Flags() cliflag.NamedFlagSets {
	var sections cliflag.NamedFlagSets

	fs := sections.FlagSet("general")
	fs.StringVar(&o.RootDirectory, "root-directory", o.RootDirectory, "Directory for the embedded etcd's data, certificates and admin.kubeconfig.")
	fs.StringSliceVar(&o.Batteries, "batteries-included", o.Batteries,
		"What to set up: admin (the user kcp-admin), workspace-types (organization and team). +name and -name change the default list.")
	fs.DurationVar(&o.EventTTL, "event-ttl", o.EventTTL, "How long an Event is kept.")
	fs.StringSliceVar(&o.WebhookAllowedCIDRs, "webhook-allowed-cidrs", nil,
		"Address ranges that tenants' admission and conversion webhooks may be called at, beyond public addresses.")
	fs.Var(&o.SharedTemplateNamespace, "shared-template-namespace",
		"Namespace whose EnvironmentTemplates serve their whole workspace and those below it. The same on every shard.")

	serving := pflag.NewFlagSet("", pflag.ContinueOnError)
	o.Serving.AddFlags(serving)
	serving.VisitAll(func(f *pflag.Flag) {
		// Arbor makes its own certificate in memory, from the CA in the root directory.
		if f.Name != "cert-dir" {
			sections.FlagSet("serving").AddFlag(f)
		}
	})
	serving.Lookup("tls-cert-file").Usage = "File with the serving certificate, followed by its chain. Without it, Arbor's own CA issues one."

	fs = sections.FlagSet("storage")
	o.Etcd.AddFlags(fs)
	fs.StringVar(&o.EncryptionConfig, "encryption-provider-config", "", "File with an EncryptionConfiguration: which resources to encrypt in etcd, and how.")

	o.Authentication.AddFlags(sections.FlagSet("authentication"))
	o.ServiceAccounts.AddFlags(sections.FlagSet("authentication"))
	o.Audit.AddFlags(sections.FlagSet("auditing"))

	o.Homes.AddFlags(sections.FlagSet("homes"))
	o.Shard.addFlags(sections.FlagSet("shard"))

	fs = sections.FlagSet("limits")
	fs.Var(o.TenantLimits, "tenant-limits", "What each child of root may use on this shard, with all that is below it. Limits that are not named keep their default.")
	fs.Var(o.HomeLimits, "home-limits", "The same for each home.")
	return sections
}

// Validate reports every flag that is wrong in itself.
func (o *Options) Validate() error {
	errs := slices.Concat(o.Serving.Validate(), o.Etcd.Validate(), o.Authentication.Validate(), o.ServiceAccounts.Validate(), o.Audit.Validate(), o.Homes.Validate(), o.Shard.validate())
	if _, err := parseBatteries(o.Batteries); err != nil {
		errs = append(errs, err)
	}
	if o.EventTTL < time.Second {
		errs = append(errs, errors.New("--event-ttl must be at least 1s"))
	}
	if hasBackend := o.Audit.LogOptions.Path != "" || o.Audit.WebhookOptions.ConfigFile != ""; hasBackend != (o.Audit.PolicyFile != "") {
		errs = append(errs, errors.New("auditing needs both --audit-policy-file, for what to record, and --audit-log-path or --audit-webhook-config-file, for where"))
	}
	if pair := o.Serving.ServerCert.CertKey; (pair.CertFile == "") != (pair.KeyFile == "") {
		errs = append(errs, errors.New("--tls-cert-file and --tls-private-key-file go together"))
	}
	return utilerrors.NewAggregate(errs)
}
