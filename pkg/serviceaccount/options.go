// Package serviceaccount issues and verifies the tokens of ServiceAccounts. A
// token names its account's logical cluster and UID, and is good only while
// both exist.
package serviceaccount

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"
)

// MaxLifetime is the longest that a token can be asked for.
const MaxLifetime = (1 << 32) * time.Second

// Options are the flags for tokens.
type Options struct {
	// Issuers are all accepted. The first signs.
	Issuers       []string
	APIAudiences  []string
	MaxExpiration time.Duration
}

// NewOptions returns the defaults. The issuer is no address of the server, so
// that tokens outlive a change of address and are the same on every shard.
func NewOptions() Options { return Options{Issuers: []string{"https://kcp.default.svc"}} }

// AddFlags binds the options to flags.
func (o *Options) AddFlags(fs *pflag.FlagSet) {
	fs.StringArrayVar(&o.Issuers, "service-account-issuer", o.Issuers,
		"The iss claim of ServiceAccount tokens. If repeated, new tokens get the first and all are accepted.")
	fs.StringSliceVar(&o.APIAudiences, "api-audiences", o.APIAudiences,
		"Audiences that stand for this server. A ServiceAccount token must have one of them. Defaults to the issuers.")
	fs.DurationVar(&o.MaxExpiration, "service-account-max-token-expiration", o.MaxExpiration,
		"Longest life of a requested ServiceAccount token, at least 1h; a longer request is shortened. Unset means no limit.")
}

// Validate reports every flag that is wrong.
func (o *Options) Validate() (errs []error) {
	if len(o.Issuers) == 0 || slices.Contains(o.Issuers, "") {
		errs = append(errs, errors.New("--service-account-issuer cannot be empty; leave it out for the default"))
	}
	for i, issuer := range o.Issuers {
		if _, err := url.Parse(issuer); err != nil && strings.Contains(issuer, ":") {
			errs = append(errs, fmt.Errorf("--service-account-issuer %q has a colon, and so must be a URL: %w", issuer, err))
		}
		if slices.Contains(o.Issuers[:i], issuer) {
			errs = append(errs, fmt.Errorf("--service-account-issuer %q is given twice", issuer))
		}
	}
	if slices.Contains(o.APIAudiences, "") {
		errs = append(errs, errors.New("--api-audiences has an empty entry"))
	}
	if o.MaxExpiration != 0 && (o.MaxExpiration < time.Hour || o.MaxExpiration > MaxLifetime) {
		errs = append(errs, errors.New("--service-account-max-token-expiration must be between 1h and 2^32 seconds"))
	}
	return errs
}

// Audiences are the server's own.
func (o *Options) Audiences() []string {
	if len(o.APIAudiences) > 0 {
		return o.APIAudiences
	}
	return o.Issuers
}
