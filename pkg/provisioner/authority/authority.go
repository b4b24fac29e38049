// Package authority is the provisioner's own certificate authority, which signs the agents' certificates.
package authority

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	coreclient "k8s.io/client-go/kubernetes/typed/core/v1"
	certutil "k8s.io/client-go/util/cert"
	"k8s.io/client-go/util/keyutil"

	"arbor.dev/arbor/pkg/agent/rpc"
)

const (
	secretName = "arbor-agent-ca"
	secretKey  = "ca.key"
	caLifetime = 10 * 365 * 24 * time.Hour
	// clockSkew is how far behind a node's clock may be.
	clockSkew = time.Hour
)

// Authority issues credentials. Only its key is stored. Its certificate is made anew at each
// start with the same subject, so it never expires, and each vouches for what another signed.
type Authority struct {
	key      crypto.Signer
	cert     *x509.Certificate
	lifetime time.Duration
}

// Load returns the authority whose key is among secrets, making that on first use.
func Load(ctx context.Context, secrets coreclient.SecretInterface, lifetime time.Duration) (*Authority, error) {
	secret, err := secrets.Get(ctx, secretName, metav1.GetOptions{})
	if apierrors.IsNotFound(err) {
		secret = &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Name: secretName}, Data: map[string][]byte{}}
		if secret.Data[secretKey], err = keyutil.MakeEllipticPrivateKeyPEM(); err == nil {
			_, err = secrets.Create(ctx, secret, metav1.CreateOptions{})
		}
	}
	if err != nil {
		return nil, err
	}
	return New(secret.Data[secretKey], lifetime)
}

// New returns the authority with a key, whose certificates last for lifetime.
func New(keyPEM []byte, lifetime time.Duration) (*Authority, error) {
	parsed, _ := keyutil.ParsePrivateKeyPEM(keyPEM)
	key, ok := parsed.(crypto.Signer)
	if !ok {
		return nil, fmt.Errorf("%s in the Secret %s is no private key; restore it, or delete the Secret for a new one", secretKey, secretName)
	}
	template := &x509.Certificate{
		Subject:               pkix.Name{CommonName: secretName},
		NotBefore:             time.Now().Add(-clockSkew),
		NotAfter:              time.Now().Add(caLifetime),
		KeyUsage:              x509.KeyUsageCertSign,
		BasicConstraintsValid: true,
		IsCA:                  true,
		MaxPathLenZero:        true,
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	cert, err := x509.ParseCertificate(der)
	return &Authority{key: key, cert: cert, lifetime: lifetime}, err
}

// Issue returns credentials for both ends of a connection to one agent.
func (a *Authority) Issue(dnsNames []string) (rpc.Credentials, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return rpc.Credentials{}, err
	}
	der, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{
		DNSNames:              dnsNames,
		NotBefore:             time.Now().Add(-clockSkew),
		NotAfter:              time.Now().Add(a.lifetime),
		KeyUsage:              x509.KeyUsageDigitalSignature,
		ExtKeyUsage:           []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
		BasicConstraintsValid: true,
	}, a.cert, key.Public(), a.key)
	if err != nil {
		return rpc.Credentials{}, err
	}
	keyPEM, err := keyutil.MarshalPrivateKeyToPEM(key)
	return rpc.Credentials{Cert: encode(der), Key: keyPEM, CA: encode(a.cert.Raw)}, err
}

// RenewalDue is true in the last third of a certificate's life, and for one that is missing or damaged.
func RenewalDue(certPEM []byte, now time.Time) bool {
	certs, err := certutil.ParseCertsPEM(certPEM)
	if err != nil {
		return true
	}
	life := certs[0].NotAfter.Sub(certs[0].NotBefore) - clockSkew
	return now.After(certs[0].NotAfter.Add(-life / 3))
}

func encode(der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: certutil.CertificateBlockType, Bytes: der})
}
