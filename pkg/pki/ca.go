// Package pki is the server's own certificate authority and the serving certificate that it
// issues. Both are renewed long before they expire.
package pki

import (
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"sync"
	"time"

	certutil "k8s.io/client-go/util/cert"
	"k8s.io/client-go/util/keyutil"
	"k8s.io/utils/clock"

	"arbor.dev/arbor/pkg/rootdir"
)

const (
	// CertFile and KeyFile are the authority's, in the root directory.
	CertFile     = "ca.crt"
	KeyFile      = "ca.key"
	caNamePrefix = "arbor-ca-"
	caLifetime   = 10 * 365 * 24 * time.Hour
)

// CA is the authority whose key and certificate are kept in the root directory.
type CA struct {
	// dir is nil for an operator's own authority.
	dir   *rootdir.Dir
	clock clock.WithTicker
	key   crypto.Signer

	mu          sync.Mutex
	cert        *x509.Certificate
	subscribers []func()
}

// LoadOrCreateCA returns the authority in dir, making it on first use and renewing it if that is
// due. A file that it cannot understand is an error, and is left as it is.
func LoadOrCreateCA(dir *rootdir.Dir) (*CA, error) {
	return loadOrCreateCA(dir, clock.RealClock{})
}

func loadOrCreateCA(dir *rootdir.Dir, clk clock.WithTicker) (*CA, error) {
	ca := &CA{dir: dir, clock: clk}
	if err := ca.load(); err != nil {
		return nil, fmt.Errorf("%w; restore it from a backup, or remove %s and %s for a new authority, which every client must then be given", err, CertFile, KeyFile)
	}
	if ca.key == nil {
		key, keyPEM, err := newKey()
		if err != nil {
			return nil, err
		}
		// The key goes first: a certificate can be made again from it, but not the reverse.
		if err := dir.WriteFile(KeyFile, keyPEM); err != nil {
			return nil, err
		}
		ca.key = key
	}
	if err := ca.renewIfDue(); err != nil {
		return nil, err
	}
	return ca, nil
}

// load reads whichever of the key and the certificate exist.
func (ca *CA) load() error {
	keyPath, certPath := ca.dir.Path(KeyFile), ca.dir.Path(CertFile)
	if keyPEM, err := os.ReadFile(keyPath); err == nil {
		parsed, err := keyutil.ParsePrivateKeyPEM(keyPEM)
		key, ok := parsed.(crypto.Signer)
		if err != nil || !ok {
			return fmt.Errorf("%s does not hold a private key in PEM form", keyPath)
		}
		ca.key = key
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}

	certPEM, err := os.ReadFile(certPath)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	certs, err := certutil.ParseCertsPEM(certPEM)
	if err != nil || len(certs) != 1 || !certs[0].IsCA {
		return fmt.Errorf("%s does not hold exactly one CA certificate in PEM form", certPath)
	}
	if ca.key == nil {
		return fmt.Errorf("%s, the key of %s, is missing", keyPath, CertFile)
	}
	public, ok := ca.key.Public().(interface{ Equal(crypto.PublicKey) bool })
	if !ok || !public.Equal(certs[0].PublicKey) {
		return fmt.Errorf("%s is not the key of %s", keyPath, CertFile)
	}
	ca.cert = certs[0]
	return nil
}

// Bundle returns the current certificate in PEM form, for clients to trust.
func (ca *CA) Bundle() []byte {
	return encodeCertificate(ca.certificate())
}

// OnRenew has notify called after each renewal, when Bundle already returns the new certificate.
func (ca *CA) OnRenew(notify func()) {
	ca.mu.Lock()
	defer ca.mu.Unlock()
	ca.subscribers = append(ca.subscribers, notify)
}

func (ca *CA) certificate() *x509.Certificate {
	ca.mu.Lock()
	defer ca.mu.Unlock()
	return ca.cert
}

func (ca *CA) renewIfDue() error {
	subscribers, err := ca.replaceIfDue()
	for _, notify := range subscribers {
		notify()
	}
	return err
}

// replaceIfDue returns whom to tell. The new certificate keeps the key and subject of the old, so
// whatever one has signed the other vouches for too, and a client may trust either until it expires.
func (ca *CA) replaceIfDue() ([]func(), error) {
	ca.mu.Lock()
	defer ca.mu.Unlock()
	now := ca.clock.Now()
	if ca.dir == nil || (ca.cert != nil && !renewalDue(ca.cert, now)) {
		return nil, nil
	}
	public, err := x509.MarshalPKIXPublicKey(ca.key.Public())
	if err != nil {
		return nil, err
	}
	fingerprint := sha256.Sum256(public)
	template := &x509.Certificate{
		Subject:               pkix.Name{CommonName: fmt.Sprintf("%s%x", caNamePrefix, fingerprint[:6])},
		NotBefore:             now.Add(-clockSkew),
		NotAfter:              now.Add(caLifetime),
		KeyUsage:              x509.KeyUsageCertSign | x509.KeyUsageDigitalSignature,
		BasicConstraintsValid: true,
		IsCA:                  true,
	}
	if ca.cert != nil {
		template.RawSubject, template.SubjectKeyId = ca.cert.RawSubject, ca.cert.SubjectKeyId
	}
	cert, err := sign(template, template, ca.key.Public(), ca.key)
	if err != nil {
		return nil, fmt.Errorf("cannot sign the CA certificate: %w", err)
	}
	if err := ca.dir.WriteFile(CertFile, encodeCertificate(cert)); err != nil {
		return nil, err
	}
	ca.cert = cert
	return slices.Clone(ca.subscribers), nil
}

// issue makes a key, and signs a certificate for it with the names and usages of template.
func (ca *CA) issue(template x509.Certificate, lifetime time.Duration) (cert *x509.Certificate, keyPEM []byte, err error) {
	key, keyPEM, err := newKey()
	if err != nil {
		return nil, nil, err
	}
	cert, err = ca.certify(template, key.Public(), lifetime)
	return cert, keyPEM, err
}

func (ca *CA) certify(template x509.Certificate, public crypto.PublicKey, lifetime time.Duration) (*x509.Certificate, error) {
	now := ca.clock.Now()
	template.NotBefore, template.NotAfter = now.Add(-clockSkew), now.Add(lifetime)
	template.KeyUsage = x509.KeyUsageDigitalSignature
	template.BasicConstraintsValid = true
	return sign(&template, ca.certificate(), public, ca.key)
}
