package etcd

import (
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/pflag"
)

// Options choose between the embedded etcd and an external cluster, and tune them.
type Options struct {
	// Servers are the endpoints of an external cluster. With none, etcd runs in process.
	Servers  []string
	CAFile   string
	CertFile string
	KeyFile  string

	// CompactionInterval is how long history is kept at least. Zero keeps all of it.
	CompactionInterval time.Duration

	// EmbeddedQuotaBytes is the size of the data at which the embedded etcd has no more room.
	EmbeddedQuotaBytes int64
}

const (
	defaultQuotaBytes = 8 << 30
	minQuotaBytes     = 1 << 20
)

// NewOptions returns the defaults: an embedded etcd.
func NewOptions() Options {
	return Options{CompactionInterval: 5 * time.Minute, EmbeddedQuotaBytes: defaultQuotaBytes}
}

// AddFlags binds the options to fs.
func (o *Options) AddFlags(fs *pflag.FlagSet) {
	fs.StringSliceVar(&o.Servers, "etcd-servers", o.Servers,
		"Comma-separated URLs of an etcd cluster to store data in. Without it, etcd runs inside the server and keeps its data in the root directory.")
	fs.StringVar(&o.CAFile, "etcd-cafile", o.CAFile, "PEM file of the authorities that may sign the certificates of --etcd-servers.")
	fs.StringVar(&o.CertFile, "etcd-certfile", o.CertFile, "PEM file of the client certificate to present to --etcd-servers.")
	fs.StringVar(&o.KeyFile, "etcd-keyfile", o.KeyFile, "PEM file of the private key for --etcd-certfile.")
	fs.DurationVar(&o.CompactionInterval, "etcd-compaction-interval", o.CompactionInterval,
		"How often old revisions are dropped from etcd; watches and paged lists can resume for at least this long. 0 keeps them all. An embedded etcd that runs out of room drops them sooner.")
	fs.Int64Var(&o.EmbeddedQuotaBytes, "embedded-etcd-quota-backend-bytes", o.EmbeddedQuotaBytes,
		"Size of the embedded etcd's data at which creates are refused, until deletions make room.")
}

// Validate reports every option that cannot work, or would have no effect.
func (o *Options) Validate() []error {
	var errs []error
	plain, secure := false, false
	for _, server := range o.Servers {
		switch endpointScheme(server) {
		case "http", "unix":
			plain = true
		case "https", "unixs":
			secure = true
		case bareAddress:
		default:
			errs = append(errs, fmt.Errorf("--etcd-servers: %q is not an etcd endpoint; use a URL such as https://127.0.0.1:2379", server))
		}
	}
	switch {
	case plain && secure:
		errs = append(errs, errors.New("--etcd-servers mixes endpoints with and without TLS; use one scheme for all of them"))
	case o.usesTLS() && len(o.Servers) == 0:
		errs = append(errs, errors.New("--etcd-cafile, --etcd-certfile and --etcd-keyfile need --etcd-servers; the embedded etcd has no socket to secure"))
	case o.usesTLS() && plain:
		errs = append(errs, errors.New("--etcd-cafile, --etcd-certfile and --etcd-keyfile need https:// URLs in --etcd-servers"))
	}
	if (o.CertFile == "") != (o.KeyFile == "") {
		errs = append(errs, errors.New("--etcd-certfile and --etcd-keyfile must be given together"))
	}
	if o.CompactionInterval < 0 {
		errs = append(errs, fmt.Errorf("--etcd-compaction-interval must not be negative, but is %s", o.CompactionInterval))
	}
	switch {
	case len(o.Servers) > 0 && o.EmbeddedQuotaBytes != defaultQuotaBytes:
		errs = append(errs, errors.New("--embedded-etcd-quota-backend-bytes does not apply to --etcd-servers; set the quota on that cluster"))
	case o.EmbeddedQuotaBytes < minQuotaBytes:
		errs = append(errs, fmt.Errorf("--embedded-etcd-quota-backend-bytes must be at least %d, but is %d", minQuotaBytes, o.EmbeddedQuotaBytes))
	}
	return errs
}

func (o *Options) usesTLS() bool {
	return o.CAFile != "" || o.CertFile != "" || o.KeyFile != ""
}

// bareAddress stands for the scheme of host:port, which uses TLS if TLS is configured.
const bareAddress = "host:port"

// endpointScheme returns the scheme of a well-formed endpoint, or "".
func endpointScheme(endpoint string) string {
	if scheme, path, _ := strings.Cut(endpoint, ":"); (scheme == "unix" || scheme == "unixs") && path != "" {
		return scheme
	}
	if !strings.Contains(endpoint, "://") {
		if u, err := url.Parse("//" + endpoint); err == nil && u.Port() != "" {
			return bareAddress
		}
		return ""
	}
	if u, err := url.Parse(endpoint); err == nil && u.Host != "" {
		return u.Scheme
	}
	return ""
}
