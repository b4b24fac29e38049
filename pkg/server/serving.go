package server

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/url"
	"strconv"
	"strings"
	"syscall"

	utilnet "k8s.io/apimachinery/pkg/util/net"
	"k8s.io/apiserver/pkg/server/dynamiccertificates"

	"arbor.dev/arbor/pkg/filter"
	"arbor.dev/arbor/pkg/rootdir"
)

func (a *assembly) openDirectory(context.Context) (err error) {
	if a.dir, err = rootdir.Open(a.options.RootDirectory); err != nil {
		return err
	}
	a.cleanups = append(a.cleanups, a.dir.Close)
	return nil
}

// listen takes the port before anything slow happens. Clients that come early
// wait in its backlog.
func (a *assembly) listen(context.Context) error {
	options := a.options.Serving
	listenAt := net.JoinHostPort(options.BindAddress.String(), strconv.Itoa(options.BindPort))
	// Upstream's error would name neither the flags nor the files.
	if pair := options.ServerCert.CertKey; pair.CertFile != "" {
		if _, err := tls.LoadX509KeyPair(pair.CertFile, pair.KeyFile); err != nil {
			return fmt.Errorf("cannot load --tls-cert-file %s with --tls-private-key-file %s: %w", pair.CertFile, pair.KeyFile, err)
		}
	}
	if err := options.ApplyTo(&a.serving); err != nil {
		// Upstream passes the cause on as text only.
		if strings.Contains(err.Error(), syscall.EADDRINUSE.Error()) {
			return fmt.Errorf("cannot listen on %s: address already in use; stop what uses the port, or choose another with --secure-port", listenAt)
		}
		return fmt.Errorf("cannot serve on %s: %w", listenAt, err)
	}
	a.serving.Listener = filter.CloseStalled(a.serving.Listener, connectionStall)
	a.cleanups = append(a.cleanups, func() { _ = a.serving.Listener.Close() })

	shard := a.options.Shard
	a.baseURL = strings.TrimRight(cmp.Or(shard.BaseURL, "https://"+net.JoinHostPort(reachableAt(options.BindAddress).String(), strconv.Itoa(options.BindPort))), "/")
	a.externalURL = strings.TrimRight(cmp.Or(shard.ExternalURL, a.baseURL), "/")
	return nil
}

// installCertificates chooses what users are shown: the operator's certificate, or
// one from the installation's CA. Other shards always ask for the shard's own.
func (a *assembly) installCertificates(ctx context.Context) error {
	a.serving.SNICerts = append(a.serving.SNICerts, a.credential)
	a.trustBundle = a.credential.CABundle
	switch {
	case a.serving.Cert != nil:
		a.trustBundle = func() []byte {
			chain, _ := a.serving.Cert.CurrentCertKeyContent()
			return chain
		}
	case !a.holdsRoot:
		a.serving.Cert = a.credential
	default:
		cert, err := a.ca.Serving([]string{a.options.Serving.BindAddress.String(), hostOf(a.baseURL), hostOf(a.externalURL)})
		if err != nil {
			return err
		}
		a.serving.Cert, a.trustBundle = cert, a.ca.Bundle
		a.background(ctx, func(ctx context.Context) error {
			cert.Run(ctx)
			return nil
		})
	}
	return nil
}

// onTrustChange has the listener told when the trust bundle or an admin token may have changed.
func (a *assembly) onTrustChange(listener dynamiccertificates.Listener) {
	if a.ca != nil {
		a.ca.OnRenew(listener.Enqueue)
	}
	a.serving.Cert.AddListener(listener)
	a.credential.AddListener(listener)
}

// reachableAt turns "all interfaces" into an address that a client can dial.
func reachableAt(bind net.IP) net.IP {
	if !bind.IsUnspecified() {
		return bind
	}
	if ip, err := utilnet.ResolveBindAddress(bind); err == nil {
		return ip
	}
	return net.IPv4(127, 0, 0, 1)
}

func hostOf(validURL string) string {
	u, _ := url.Parse(validURL)
	return u.Hostname()
}
