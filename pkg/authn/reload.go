package authn

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"k8s.io/apiserver/pkg/authentication/authenticator"
	"k8s.io/apiserver/plugin/pkg/authenticator/token/oidc"
	"k8s.io/klog/v2"
)

const (
	// reloadInterval paces the reading of --authentication-config. Unlike a file watch, reading
	// sees every way of replacing a file, a mounted ConfigMap's swap of links included.
	reloadInterval = time.Second

	// retireDelay lets requests that began under a replaced configuration finish.
	retireDelay = time.Minute
)

// liveConfig is the AuthenticationConfiguration in force, whether from the file or from flags.
type liveConfig struct {
	current atomic.Pointer[compiledConfig]
}

func newLiveConfig(ctx context.Context, o Options) (*liveConfig, error) {
	var (
		initial *compiledConfig
		content []byte
		err     error
	)
	if o.ConfigFile == "" {
		if initial, err = compileFlags(ctx, o.OIDC); err != nil {
			return nil, fmt.Errorf("cannot use the --oidc-* flags: %w", err)
		}
	} else {
		if content, err = os.ReadFile(o.ConfigFile); err == nil {
			initial, err = compileFile(ctx, content)
		}
		if err != nil {
			return nil, fmt.Errorf("cannot load --authentication-config %s: %w", o.ConfigFile, err)
		}
	}
	// An issuer that is down must not keep everyone else out.
	if err := initial.awaitIssuers(ctx); err != nil {
		klog.FromContext(ctx).Error(err, "A JWT issuer has not answered; its tokens are refused until it does")
	}
	live := &liveConfig{}
	live.current.Store(initial)
	if o.ConfigFile != "" {
		go live.follow(ctx, o.ConfigFile, content)
	}
	return live, nil
}

func compileFlags(ctx context.Context, o OIDCOptions) (*compiledConfig, error) {
	config, err := o.configuration()
	if err != nil {
		return nil, err
	}
	return compileConfig(ctx, config, o.SigningAlgs)
}

func compileFile(ctx context.Context, content []byte) (*compiledConfig, error) {
	config, err := decodeConfig(content)
	if err != nil {
		return nil, err
	}
	return compileConfig(ctx, config, oidc.AllValidSigningAlgorithms())
}

func (l *liveConfig) AuthenticateToken(ctx context.Context, token string) (*authenticator.Response, bool, error) {
	return l.current.Load().jwt.AuthenticateToken(ctx, token)
}

func (l *liveConfig) admitsAnonymous(path string) bool {
	return admitsAnonymous(l.current.Load().anonymous, path)
}

// follow applies each new content of the file once it is valid and all its issuers have answered.
// Until then the last good one stays in force. Each content is complained about once.
func (l *liveConfig) follow(ctx context.Context, path string, seen []byte) {
	logger := klog.FromContext(ctx).WithValues("file", path)
	ticker := time.NewTicker(reloadInterval)
	defer ticker.Stop()
	var pending *compiledConfig
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		content, err := os.ReadFile(path)
		changed := !bytes.Equal(content, seen)
		if changed {
			seen = content
			if pending != nil {
				pending.stop()
				pending = nil
			}
			if err == nil {
				pending, err = compileFile(ctx, content)
			}
		}
		if pending != nil {
			if err = pending.awaitIssuers(ctx); err == nil {
				time.AfterFunc(retireDelay, l.current.Swap(pending).stop)
				pending = nil
				logger.Info("Reloaded the authentication configuration")
			}
		}
		if changed && err != nil {
			logger.Error(err, "Cannot apply the changed authentication configuration; the previous one stays in force")
		}
	}
}
