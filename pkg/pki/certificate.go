package pki

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"time"

	certutil "k8s.io/client-go/util/cert"
	"k8s.io/client-go/util/keyutil"
)

// clockSkew is how far behind a client's clock may be for a new certificate to be valid to it.
const clockSkew = 24 * time.Hour

// renewalDue is true in the last third of a certificate's life, and also before its start, which
// is where a clock that has been set back leaves it.
func renewalDue(cert *x509.Certificate, now time.Time) bool {
	margin := cert.NotAfter.Sub(cert.NotBefore) / 3
	return now.Before(cert.NotBefore) || now.After(cert.NotAfter.Add(-margin))
}

func newKey() (key crypto.Signer, keyPEM []byte, err error) {
	if key, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader); err != nil {
		return nil, nil, err
	}
	keyPEM, err = keyutil.MarshalPrivateKeyToPEM(key)
	return key, keyPEM, err
}

func sign(template, issuer *x509.Certificate, public crypto.PublicKey, issuerKey crypto.Signer) (*x509.Certificate, error) {
	der, err := x509.CreateCertificate(rand.Reader, template, issuer, public, issuerKey)
	if err != nil {
		return nil, err
	}
	return x509.ParseCertificate(der)
}

func encodeCertificate(cert *x509.Certificate) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: certutil.CertificateBlockType, Bytes: cert.Raw})
}
