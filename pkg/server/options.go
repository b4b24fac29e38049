package server

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"
	metavalidation "k8s.io/apimachinery/pkg/apis/meta/v1/validation"
	utilerrors "k8s.io/apimachinery/pkg/util/errors"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/apimachinery/pkg/util/validation/field"
	genericoptions "k8s.io/apiserver/pkg/server/options"
	cliflag "k8s.io/component-base/cli/flag"

	"arbor.dev/arbor/pkg/authn"
	"arbor.dev/arbor/pkg/etcd"
	"arbor.dev/arbor/pkg/registry/kcpcore"
	"arbor.dev/arbor/pkg/serviceaccount"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

// Options are the flags of `arbor start`.
type Options struct {
	RootDirectory string
	Batteries     []string
	EventTTL      time.Duration

	WebhookAllowedCIDRs []string

	Serving          *genericoptions.SecureServingOptions
	Etcd             etcd.Options
	EncryptionConfig string
	Authentication   authn.Options
	ServiceAccounts  serviceaccount.Options
	Audit            *genericoptions.AuditOptions
	Shard            ShardOptions
}

// ShardOptions say who this shard is.
type ShardOptions struct {
	Name        string
	BaseURL     string
	ExternalURL string
	Labels      map[string]string
}

// NewOptions returns the defaults.
func NewOptions() *Options {
	serving := genericoptions.NewSecureServingOptions()
	serving.BindAddress, serving.BindPort, serving.Required = net.IPv4(127, 0, 0, 1), 6443, true
	// A client's watches share one connection.
	serving.HTTP2MaxStreamsPerConnection = 1000
	return &Options{
		RootDirectory:   ".arbor",
		Batteries:       slices.Clone(allBatteries),
		EventTTL:        time.Hour,
		Serving:         serving,
		Etcd:            etcd.NewOptions(),
		Authentication:  authn.NewOptions(),
		ServiceAccounts: serviceaccount.NewOptions(),
		Audit:           genericoptions.NewAuditOptions(),
		Shard:           ShardOptions{Name: corev1alpha1.RootShard},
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

	fs = sections.FlagSet("shard")
	fs.StringVar(&o.Shard.Name, "shard-name", o.Shard.Name, "Name of this shard.")
	fs.StringVar(&o.Shard.BaseURL, "shard-base-url", "", "URL at which other shards and admin.kubeconfig reach this shard. Defaults to the bind address and port.")
	fs.StringVar(&o.Shard.ExternalURL, "shard-external-url", "", "URL at which users reach this shard, such as a load balancer's. Defaults to the base URL.")
	fs.StringToStringVar(&o.Shard.Labels, "shard-labels", nil, "Labels of this shard, such as region=eu, for workspaces to select.")
	return sections
}

// Validate reports every flag that is wrong in itself.
func (o *Options) Validate() error {
	errs := slices.Concat(o.Serving.Validate(), o.Etcd.Validate(), o.Authentication.Validate(), o.ServiceAccounts.Validate(), o.Audit.Validate(), o.Shard.validate())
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

func (o *ShardOptions) validate() (errs []error) {
	if problems := validation.IsDNS1123Label(o.Name); len(problems) > 0 {
		errs = append(errs, fmt.Errorf("--shard-name %q: %s", o.Name, strings.Join(problems, "; ")))
	}
	for _, url := range [][2]string{{"--shard-base-url", o.BaseURL}, {"--shard-external-url", o.ExternalURL}} {
		if err := kcpcore.ValidateShardURL(url[1]); url[1] != "" && err != nil {
			errs = append(errs, fmt.Errorf("%s %w", url[0], err))
		}
	}
	for _, err := range metavalidation.ValidateLabels(o.Labels, field.NewPath("--shard-labels")) {
		errs = append(errs, err)
	}
	if name, ok := o.Labels[corev1alpha1.ShardNameLabel]; ok && name != o.Name {
		errs = append(errs, errors.New("--shard-labels cannot set the label \"name\", which is the shard's name"))
	}
	return errs
}
