package pki

import (
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"strings"

	certutil "k8s.io/client-go/util/cert"
	"k8s.io/utils/clock"

	"arbor.dev/arbor/pkg/rootdir"
)

// LoadCA returns an operator's own authority. Renewing its certificate is up to them.
func LoadCA(certFile, keyFile string) (*CA, error) {
	pair, err := tls.LoadX509KeyPair(certFile, keyFile)
	if err != nil {
		return nil, fmt.Errorf("cannot load the CA %s with the key %s: %w", certFile, keyFile, err)
	}
	ca := &CA{clock: clock.RealClock{}, key: pair.PrivateKey.(crypto.Signer), cert: pair.Leaf}
	switch {
	case !ca.cert.IsCA:
		return nil, fmt.Errorf("%s is not the certificate of a CA", certFile)
	case ca.clock.Now().After(ca.cert.NotAfter):
		return nil, fmt.Errorf("the CA %s expired on %s", certFile, ca.cert.NotAfter.Format("2006-01-02"))
	}
	return ca, nil
}

// Certify signs a certificate, for servers and clients, on somebody else's key.
// It returns that and the CA's own, in PEM form.
func (ca *CA) Certify(public crypto.PublicKey, commonName string, hosts []string) ([]byte, error) {
	if err := ca.renewIfDue(); err != nil {
		return nil, err
	}
	template := hostTemplate(commonName, hosts)
	template.ExtKeyUsage = append(template.ExtKeyUsage, x509.ExtKeyUsageClientAuth)
	cert, err := ca.certify(template, public, servingLifetime)
	if err != nil {
		return nil, err
	}
	return append(encodeCertificate(cert), ca.Bundle()...), nil
}

// HasCA reports whether a directory holds an authority's key.
func HasCA(dir *rootdir.Dir) bool {
	_, err := os.Stat(dir.Path(KeyFile))
	return err == nil
}

// IsOwn reports whether a CA certificate, in PEM form, is one that Arbor made.
func IsOwn(certPEM []byte) bool {
	certs, err := certutil.ParseCertsPEM(certPEM)
	return err == nil && strings.HasPrefix(certs[0].Subject.CommonName, caNamePrefix)
}
