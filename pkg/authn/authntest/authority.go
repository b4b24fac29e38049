package authntest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	certutil "k8s.io/client-go/util/cert"
	"k8s.io/client-go/util/keyutil"
)

// KeyPair is a certificate and its key, in PEM form and in files.
type KeyPair struct {
	Certificate       *x509.Certificate
	CertPEM, KeyPEM   []byte
	CertFile, KeyFile string

	key *ecdsa.PrivateKey
}

// Authority signs certificates.
type Authority struct {
	KeyPair
}

// NewAuthority returns a self-signed authority.
func NewAuthority(t testing.TB) *Authority {
	t.Helper()
	return &Authority{newKeyPair(t, nil, &x509.Certificate{
		Subject:  pkix.Name{CommonName: "test authority " + rand.Text()},
		KeyUsage: x509.KeyUsageCertSign,
		IsCA:     true,
	})}
}

// Client returns a client certificate for a user.
func (a *Authority) Client(t testing.TB, name string, groups ...string) KeyPair {
	t.Helper()
	return newKeyPair(t, a, &x509.Certificate{
		Subject:     pkix.Name{CommonName: name, Organization: groups},
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	})
}

// Server returns a server certificate for 127.0.0.1.
func (a *Authority) Server(t testing.TB) KeyPair {
	t.Helper()
	return newKeyPair(t, a, &x509.Certificate{
		Subject:     pkix.Name{CommonName: "test server"},
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	})
}

func newKeyPair(t testing.TB, issuer *Authority, template *x509.Certificate) KeyPair {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	template.BasicConstraintsValid = true
	parent, parentKey := template, key
	if issuer != nil {
		parent, parentKey = issuer.Certificate, issuer.key
	}
	der, err := x509.CreateCertificate(rand.Reader, template, parent, key.Public(), parentKey)
	must(t, err)
	pair := KeyPair{key: key}
	pair.Certificate, err = x509.ParseCertificate(der)
	must(t, err)
	pair.CertPEM, err = certutil.EncodeCertificates(pair.Certificate)
	must(t, err)
	pair.KeyPEM, err = keyutil.MarshalPrivateKeyToPEM(key)
	must(t, err)
	pair.CertFile, pair.KeyFile = WriteFile(t, pair.CertPEM), WriteFile(t, pair.KeyPEM)
	return pair
}

// WriteFile puts content into a new file that lasts for the test, and returns its path.
func WriteFile(t testing.TB, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(path, content, 0o600))
	return path
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
