package server

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/pflag"
	metavalidation "k8s.io/apimachinery/pkg/apis/meta/v1/validation"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/apimachinery/pkg/util/validation/field"

	"arbor.dev/arbor/pkg/registry/kcpcore"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

// ShardOptions say who this shard is.
type ShardOptions struct {
	Name          string
	BaseURL       string
	ExternalURL   string
	Labels        map[string]string
	MaxWorkspaces int64
	Join          string
	CACertFile    string
	CAKeyFile     string
}

func (o *ShardOptions) addFlags(fs *pflag.FlagSet) {
	fs.StringVar(&o.Name, "shard-name", o.Name, "Name of this shard, fixed at its first start. Defaults to root or, with --join, to the invitation's.")
	fs.StringVar(&o.BaseURL, "shard-base-url", o.BaseURL, "URL at which other shards and admin.kubeconfig reach this shard. Defaults to the bind address and port.")
	fs.StringVar(&o.ExternalURL, "shard-external-url", o.ExternalURL, "URL at which users reach this shard, such as a load balancer's. Defaults to the base URL.")
	fs.StringToStringVar(&o.Labels, "shard-labels", o.Labels, "Labels of this shard, such as region=eu, for workspaces to select.")
	fs.Int64Var(&o.MaxWorkspaces, "shard-max-workspaces", o.MaxWorkspaces, "Number of workspaces at which this shard counts as full, and gets no more.")
	fs.StringVar(&o.Join, "join", o.Join, "File from 'arbor shard invite', with which this shard joins an installation. Not needed after the first start.")
	fs.StringVar(&o.CACertFile, "shard-ca-cert-file", o.CACertFile, "Certificate of a CA of your own, with which the root shard signs for all shards. Without it, Arbor makes a CA.")
	fs.StringVar(&o.CAKeyFile, "shard-ca-key-file", o.CAKeyFile, "Private key of --shard-ca-cert-file.")
}

func (o *ShardOptions) validate() (errs []error) {
	if problems := validation.IsDNS1123Label(o.Name); o.Name != "" && len(problems) > 0 {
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
	if _, ok := o.Labels[corev1alpha1.ShardNameLabel]; ok {
		errs = append(errs, errors.New("--shard-labels cannot set the label \"name\", which is the shard's name"))
	}
	if o.MaxWorkspaces < 0 {
		errs = append(errs, errors.New("--shard-max-workspaces cannot be negative"))
	}
	if (o.CACertFile == "") != (o.CAKeyFile == "") {
		errs = append(errs, errors.New("--shard-ca-cert-file and --shard-ca-key-file go together"))
	}
	return errs
}
