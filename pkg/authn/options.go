package authn

import (
	"errors"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"

	"github.com/spf13/pflag"
	"k8s.io/apiserver/pkg/apis/apiserver"
	"k8s.io/apiserver/plugin/pkg/authenticator/token/oidc"
	cliflag "k8s.io/component-base/cli/flag"
)

// Options name the sources of identities other than the server's own tokens.
type Options struct {
	TokenFile    string
	ClientCAFile string
	// ConfigFile is an AuthenticationConfiguration. It excludes OIDC.
	ConfigFile string
	OIDC       OIDCOptions
}

// OIDCOptions describe a single OpenID Connect issuer.
type OIDCOptions struct {
	IssuerURL      string
	ClientID       string
	CAFile         string
	UsernameClaim  string
	UsernamePrefix string
	GroupsClaim    string
	GroupsPrefix   string
	SigningAlgs    []string
	RequiredClaims map[string]string
}

// NewOptions returns the defaults, with which no source is configured.
func NewOptions() Options {
	return Options{OIDC: OIDCOptions{UsernameClaim: "sub", SigningAlgs: []string{"RS256"}}}
}

// AddFlags binds the options to fs.
func (o *Options) AddFlags(fs *pflag.FlagSet) {
	fs.StringVar(&o.TokenFile, "token-auth-file", o.TokenFile,
		`CSV file of bearer tokens, a line for each: token,user,uid,"group1,group2". Read once, at start.`)
	fs.StringVar(&o.ClientCAFile, "client-ca-file", o.ClientCAFile,
		"PEM file of the authorities whose client certificates are accepted. The common name is the user, and the organizations are the groups.")
	fs.StringVar(&o.ConfigFile, "authentication-config", o.ConfigFile,
		"File with an AuthenticationConfiguration that lists JWT issuers. Changes apply without a restart. Cannot be combined with the --oidc-* flags.")

	fs.StringVar(&o.OIDC.IssuerURL, "oidc-issuer-url", o.OIDC.IssuerURL, "HTTPS URL of an OpenID Connect issuer whose ID tokens are accepted.")
	fs.StringVar(&o.OIDC.ClientID, "oidc-client-id", o.OIDC.ClientID, "Audience that an ID token must name. Required with --oidc-issuer-url.")
	fs.StringVar(&o.OIDC.CAFile, "oidc-ca-file", o.OIDC.CAFile, "PEM file of the authorities that may sign the issuer's TLS certificate, in place of the system's.")
	fs.StringVar(&o.OIDC.UsernameClaim, "oidc-username-claim", o.OIDC.UsernameClaim, "Claim that holds the user's name.")
	fs.StringVar(&o.OIDC.UsernamePrefix, "oidc-username-prefix", o.OIDC.UsernamePrefix,
		`Text to put before each user name; "-" for none. By default it is the issuer's URL and "#", unless the claim is "email".`)
	fs.StringVar(&o.OIDC.GroupsClaim, "oidc-groups-claim", o.OIDC.GroupsClaim, "Claim that holds the user's groups, as a string or a list of strings.")
	fs.StringVar(&o.OIDC.GroupsPrefix, "oidc-groups-prefix", o.OIDC.GroupsPrefix, "Text to put before each group name.")
	fs.StringSliceVar(&o.OIDC.SigningAlgs, "oidc-signing-algs", o.OIDC.SigningAlgs,
		"Algorithms that an ID token may be signed with, out of "+strings.Join(oidc.AllValidSigningAlgorithms(), ", ")+".")
	fs.Var(cliflag.NewMapStringStringNoSplit(&o.OIDC.RequiredClaims), "oidc-required-claim",
		"A claim=value pair that each ID token must have. May be repeated.")
}

// Validate reports flags that contradict each other or lack a companion. New checks the files.
func (o *Options) Validate() []error {
	if !o.OIDC.given() {
		return nil
	}
	if o.ConfigFile != "" {
		return []error{errors.New("--authentication-config and the --oidc-* flags exclude each other; move the issuer into the file")}
	}
	var errs []error
	if o.OIDC.IssuerURL == "" || o.OIDC.ClientID == "" {
		errs = append(errs, errors.New("the --oidc-* flags need both --oidc-issuer-url and --oidc-client-id"))
	}
	if o.OIDC.IssuerURL != "" && !strings.HasPrefix(o.OIDC.IssuerURL, "https://") {
		errs = append(errs, fmt.Errorf("--oidc-issuer-url %q must start with https://", o.OIDC.IssuerURL))
	}
	valid := oidc.AllValidSigningAlgorithms()
	for _, alg := range o.OIDC.SigningAlgs {
		if !slices.Contains(valid, alg) {
			errs = append(errs, fmt.Errorf("--oidc-signing-algs: %q is not one of %s", alg, strings.Join(valid, ", ")))
		}
	}
	return errs
}

func (o OIDCOptions) given() bool {
	if len(o.RequiredClaims) == 0 {
		o.RequiredClaims = nil
	}
	return !reflect.DeepEqual(o, NewOptions().OIDC) && !reflect.DeepEqual(o, OIDCOptions{})
}

// configuration returns the AuthenticationConfiguration that says what the flags say.
func (o OIDCOptions) configuration() (*apiserver.AuthenticationConfiguration, error) {
	if o.IssuerURL == "" {
		return &apiserver.AuthenticationConfiguration{}, nil
	}
	prefix := o.UsernamePrefix
	switch {
	case prefix == "-":
		prefix = ""
	case prefix == "" && o.UsernameClaim != "email":
		prefix = o.IssuerURL + "#"
	}
	jwt := apiserver.JWTAuthenticator{Issuer: apiserver.Issuer{URL: o.IssuerURL, Audiences: []string{o.ClientID}}}
	jwt.ClaimMappings.Username = apiserver.PrefixedClaimOrExpression{Claim: o.UsernameClaim, Prefix: &prefix}
	if o.GroupsClaim != "" {
		jwt.ClaimMappings.Groups = apiserver.PrefixedClaimOrExpression{Claim: o.GroupsClaim, Prefix: &o.GroupsPrefix}
	}
	for claim, value := range o.RequiredClaims {
		jwt.ClaimValidationRules = append(jwt.ClaimValidationRules, apiserver.ClaimValidationRule{Claim: claim, RequiredValue: value})
	}
	if o.CAFile != "" {
		bundle, err := os.ReadFile(o.CAFile)
		if err != nil {
			return nil, err
		}
		if len(bundle) == 0 {
			return nil, fmt.Errorf("%s is empty; leave --oidc-ca-file out to trust the system's authorities", o.CAFile)
		}
		jwt.Issuer.CertificateAuthority = string(bundle)
	}
	return &apiserver.AuthenticationConfiguration{JWT: []apiserver.JWTAuthenticator{jwt}}, nil
}
