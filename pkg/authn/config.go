package authn

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/apiserver/pkg/apis/apiserver"
	"k8s.io/apiserver/pkg/apis/apiserver/install"
	"k8s.io/apiserver/pkg/apis/apiserver/validation"
	"k8s.io/apiserver/pkg/authentication/authenticator"
	authenticationcel "k8s.io/apiserver/pkg/authentication/cel"
	tokencache "k8s.io/apiserver/pkg/authentication/token/cache"
	tokenunion "k8s.io/apiserver/pkg/authentication/token/union"
	"k8s.io/apiserver/pkg/server/dynamiccertificates"
	"k8s.io/apiserver/plugin/pkg/authenticator/token/oidc"
)

const (
	// jwtCacheTTL is how long a verified JWT is remembered. The cache has no cluster in its key,
	// and needs none: who a JWT stands for does not depend on the workspace.
	jwtCacheTTL = 10 * time.Second

	// discoveryWait is how long to wait for issuers to answer before going on without them.
	discoveryWait = 2 * time.Second
)

// compiledConfig is one AuthenticationConfiguration, ready for use.
type compiledConfig struct {
	jwt       authenticator.Token
	anonymous *apiserver.AnonymousAuthConfig
	issuers   []oidc.AuthenticatorTokenWithHealthCheck
	// stop ends the issuers' discovery and key fetching.
	stop context.CancelFunc
}

func decodeConfig(data []byte) (*apiserver.AuthenticationConfiguration, error) {
	scheme := runtime.NewScheme()
	install.Install(scheme)
	decoded, kind, err := serializer.NewCodecFactory(scheme, serializer.EnableStrict).UniversalDecoder().Decode(data, nil, nil)
	config, ok := decoded.(*apiserver.AuthenticationConfiguration)
	switch {
	case err == nil && ok:
		return config, nil
	// This is probably the wrong file. It may hold secrets, and some of these errors quote all of it.
	case err == nil, runtime.IsMissingKind(err), runtime.IsMissingVersion(err), runtime.IsNotRegisteredError(err), kind == nil && !strings.Contains(err.Error(), "yaml: "):
		return nil, errors.New("it must have apiVersion apiserver.config.k8s.io/v1 and kind AuthenticationConfiguration")
	}
	return nil, oneLine(err)
}

// oneLine flattens the errors of YAML and CEL, which spread over several lines.
func oneLine(err error) error {
	return errors.New(strings.Join(strings.Fields(err.Error()), " "))
}

func compileConfig(ctx context.Context, config *apiserver.AuthenticationConfiguration, signingAlgs []string) (*compiledConfig, error) {
	// Setting up CEL takes time and memory that a server without issuers can keep.
	var compiler authenticationcel.Compiler
	if len(config.JWT) > 0 {
		compiler = authenticationcel.NewDefaultCompiler()
	}
	if err := validateConfig(compiler, config); err != nil {
		return nil, oneLine(err)
	}

	ctx, stop := context.WithCancel(ctx)
	compiled := &compiledConfig{anonymous: config.Anonymous, stop: stop}
	var tokens []authenticator.Token
	for _, jwt := range config.JWT {
		issuer, err := newIssuer(ctx, oidc.Options{JWTAuthenticator: jwt, Compiler: compiler, SupportedSigningAlgs: signingAlgs})
		if err != nil {
			stop()
			return nil, fmt.Errorf("issuer %s: %w", jwt.Issuer.URL, err)
		}
		compiled.issuers = append(compiled.issuers, issuer)
		tokens = append(tokens, issuer)
	}
	compiled.jwt = unprivileged(tokenunion.NewFailOnError(tokens...))
	if len(tokens) > 0 {
		compiled.jwt = tokencache.New(compiled.jwt, false, jwtCacheTTL, 0)
	}
	return compiled, nil
}

func newIssuer(ctx context.Context, options oidc.Options) (oidc.AuthenticatorTokenWithHealthCheck, error) {
	if bundle := options.JWTAuthenticator.Issuer.CertificateAuthority; bundle != "" {
		ca, err := dynamiccertificates.NewStaticCAContent("jwt-issuer", []byte(bundle))
		if err != nil {
			return nil, err
		}
		options.CAContentProvider = ca
	}
	return oidc.New(ctx, options)
}

func validateConfig(compiler authenticationcel.Compiler, config *apiserver.AuthenticationConfiguration) error {
	errs := validation.ValidateAuthenticationConfiguration(compiler, config, nil)
	errs = append(errs, validateAnonymous(config.Anonymous)...)
	for i, jwt := range config.JWT {
		at := field.NewPath("jwt").Index(i)
		if jwt.Issuer.EgressSelectorType != "" {
			errs = append(errs, field.Forbidden(at.Child("issuer", "egressSelectorType"), "Arbor has no egress selector; remove the field"))
		}
		for j, extra := range jwt.ClaimMappings.Extra {
			if isReservedExtra(extra.Key) {
				errs = append(errs, field.Invalid(at.Child("claimMappings", "extra").Index(j).Child("key"), extra.Key, "keys under "+reservedExtraPrefix+" are set by the server only; use a domain of your own"))
			}
		}
	}
	return errs.ToAggregate()
}

// awaitIssuers returns nil as soon as every issuer has been discovered, or else why one has not.
// Discovery goes on in the background either way.
func (c *compiledConfig) awaitIssuers(ctx context.Context) error {
	var unhealthy error
	err := wait.PollUntilContextTimeout(ctx, 5*time.Millisecond, discoveryWait, true, func(context.Context) (bool, error) {
		for _, issuer := range c.issuers {
			if unhealthy = issuer.HealthCheck(); unhealthy != nil {
				return false, nil
			}
		}
		return true, nil
	})
	return cmp.Or(unhealthy, err)
}
