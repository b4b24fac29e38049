package pki

import (
	"context"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"k8s.io/apiserver/pkg/server/dynamiccertificates"
	"k8s.io/klog/v2"
)

const (
	servingLifetime = 365 * 24 * time.Hour

	// checkInterval paces renewal. One long timer would not count the time a machine is suspended.
	checkInterval = time.Hour
)

// ServingCert is a TLS server certificate from the CA. Its key never leaves memory.
type ServingCert struct {
	ca       *CA
	template x509.Certificate

	mu        sync.Mutex
	cert      *x509.Certificate
	keyPEM    []byte
	listeners []dynamiccertificates.Listener
}

var _ dynamiccertificates.CertKeyContentProvider = (*ServingCert)(nil)

// Serving issues a certificate for hosts (DNS names and IP addresses), localhost and the loopback
// addresses. Empty names and wildcard addresses such as 0.0.0.0 are left out.
func (ca *CA) Serving(hosts []string) (*ServingCert, error) {
	s := &ServingCert{ca: ca, template: hostTemplate("arbor", hosts)}
	if err := s.renew(); err != nil {
		return nil, err
	}
	return s, nil
}

func hostTemplate(commonName string, hosts []string) x509.Certificate {
	template := x509.Certificate{
		Subject:     pkix.Name{CommonName: commonName},
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}
	names := slices.Concat(hosts, []string{"localhost", "127.0.0.1", "::1"})
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		switch ip := net.ParseIP(name); {
		case name == "" || ip.IsUnspecified():
		case ip != nil:
			template.IPAddresses = append(template.IPAddresses, ip)
		default:
			template.DNSNames = append(template.DNSNames, name)
		}
	}
	return template
}

// Name identifies the certificate in logs.
func (s *ServingCert) Name() string {
	return "serving-cert"
}

// CurrentCertKeyContent returns the certificate and its key in PEM form.
func (s *ServingCert) CurrentCertKeyContent() (cert, key []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	cert = encodeCertificate(s.cert)
	if s.ca.dir == nil {
		// An operator's CA may be an intermediate, which clients need for the chain.
		cert = append(cert, s.ca.Bundle()...)
	}
	return cert, s.keyPEM
}

// AddListener has listener told of each renewal.
func (s *ServingCert) AddListener(listener dynamiccertificates.Listener) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.listeners = append(s.listeners, listener)
}

// Run renews the certificate, and the CA behind it, until ctx ends. A failure is logged and
// tried again; there are months to spare.
func (s *ServingCert) Run(ctx context.Context) {
	ticker := s.ca.clock.NewTicker(checkInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C():
		}
		// A CA that cannot be saved can still sign.
		if err := errors.Join(s.ca.renewIfDue(), s.renewIfDue()); err != nil {
			klog.FromContext(ctx).Error(err, "Cannot renew a certificate", "retryIn", checkInterval)
		}
	}
}

func (s *ServingCert) renewIfDue() error {
	s.mu.Lock()
	due := renewalDue(s.cert, s.ca.clock.Now())
	s.mu.Unlock()
	if !due {
		return nil
	}
	return s.renew()
}

func (s *ServingCert) renew() error {
	cert, keyPEM, err := s.ca.issue(s.template, servingLifetime)
	if err != nil {
		return fmt.Errorf("cannot issue a serving certificate for %q: %w", s.template.DNSNames, err)
	}
	s.mu.Lock()
	s.cert, s.keyPEM = cert, keyPEM
	listeners := slices.Clone(s.listeners)
	s.mu.Unlock()
	for _, listener := range listeners {
		listener.Enqueue()
	}
	return nil
}
