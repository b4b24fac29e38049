// Package credential is what a shard proves itself with: a key of its own, and a
// certificate for it from the installation's CA.
package credential

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync"

	"k8s.io/apiserver/pkg/server/dynamiccertificates"
	certutil "k8s.io/client-go/util/cert"
	"k8s.io/client-go/util/keyutil"

	"arbor.dev/arbor/pkg/rootdir"
)

const (
	// KeyFile and CertFile are in the root directory. The certificate is followed by the CA's.
	KeyFile  = "shard.key"
	CertFile = "shard.crt"

	// NamePrefix is before the shard's name in its certificate's common name.
	NamePrefix = "system:shard:"
	// Domain is below every shard's ServerName. It is never looked up.
	Domain = ".shard.arbor.internal"
)

// ServerName is what shards ask for when they connect to one, whatever its URL.
// It selects the certificate from the CA even where users get another.
func ServerName(shard string) string { return shard + Domain }

// Digest is the form in which a Shard object records a public key or a token.
func Digest(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

// Credential is safe for concurrent use. It is a serving certificate too.
type Credential struct {
	dir    *rootdir.Dir
	key    crypto.Signer
	keyPEM []byte
	public []byte

	mu        sync.Mutex
	issued    *issued
	listeners []dynamiccertificates.Listener
}

type issued struct {
	chainPEM, caPEM []byte
	pair            tls.Certificate
	roots           *x509.CertPool
}

var _ dynamiccertificates.SNICertKeyContentProvider = (*Credential)(nil)

// Load reads the credential in a directory. It makes a key if there is none; the
// certificate may be still to come.
func Load(dir *rootdir.Dir) (*Credential, error) {
	keyPEM, err := os.ReadFile(dir.Path(KeyFile))
	if errors.Is(err, fs.ErrNotExist) {
		if keyPEM, err = keyutil.MakeEllipticPrivateKeyPEM(); err == nil {
			err = dir.WriteFile(KeyFile, keyPEM)
		}
	}
	if err != nil {
		return nil, err
	}
	parsed, _ := keyutil.ParsePrivateKeyPEM(keyPEM)
	key, ok := parsed.(*ecdsa.PrivateKey)
	if !ok {
		return nil, fmt.Errorf("%s does not hold an ECDSA private key in PEM form; restore it from a backup", dir.Path(KeyFile))
	}
	c := &Credential{dir: dir, key: key, keyPEM: keyPEM}
	if c.public, err = x509.MarshalPKIXPublicKey(key.Public()); err != nil {
		return nil, err
	}
	chainPEM, err := os.ReadFile(dir.Path(CertFile))
	if errors.Is(err, fs.ErrNotExist) {
		return c, nil
	} else if err != nil {
		return nil, err
	}
	if c.issued, err = c.parse(chainPEM); err != nil {
		return nil, fmt.Errorf("%s is damaged (%w); restore it from a backup", dir.Path(CertFile), err)
	}
	return c, nil
}

func (c *Credential) parse(chainPEM []byte) (*issued, error) {
	pair, err := tls.X509KeyPair(chainPEM, c.keyPEM)
	if err != nil {
		return nil, err
	}
	if len(pair.Certificate) != 2 {
		return nil, errors.New("the shard's certificate must be followed by the CA's")
	}
	caPEM := pem.EncodeToMemory(&pem.Block{Type: certutil.CertificateBlockType, Bytes: pair.Certificate[1]})
	roots, err := certutil.NewPoolFromBytes(caPEM)
	return &issued{chainPEM: chainPEM, caPEM: caPEM, pair: pair, roots: roots}, err
}

// Install saves a new certificate and puts it to use.
func (c *Credential) Install(chainPEM []byte) error {
	next, err := c.parse(chainPEM)
	if err != nil {
		return fmt.Errorf("the new shard certificate: %w", err)
	}
	if err := c.dir.WriteFile(CertFile, chainPEM); err != nil {
		return err
	}
	c.mu.Lock()
	c.issued = next
	listeners := slices.Clone(c.listeners)
	c.mu.Unlock()
	for _, listener := range listeners {
		listener.Enqueue()
	}
	return nil
}

func (c *Credential) current() *issued {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.issued
}

// Shard is the name that the certificate was issued to, or "" before there is
// one. Only PublicKey, Prove and Install may be called until then.
func (c *Credential) Shard() string {
	if current := c.current(); current != nil {
		return strings.TrimPrefix(current.pair.Leaf.Subject.CommonName, NamePrefix)
	}
	return ""
}

// PublicKey is in PKIX form.
func (c *Credential) PublicKey() []byte { return c.public }

// Prove shows that whoever presents an invitation's token holds this key.
func (c *Credential) Prove(token string) ([]byte, error) {
	return c.key.Sign(rand.Reader, proofDigest(token), crypto.SHA256)
}

// Verify checks what Prove returned, against a public key in PKIX form.
func Verify(public []byte, token string, proof []byte) bool {
	parsed, _ := x509.ParsePKIXPublicKey(public)
	key, ok := parsed.(*ecdsa.PublicKey)
	return ok && ecdsa.VerifyASN1(key, proofDigest(token), proof)
}

func proofDigest(token string) []byte {
	sum := sha256.Sum256([]byte("arbor shard invitation " + token))
	return sum[:]
}

// CABundle is the installation's CA, in PEM form.
func (c *Credential) CABundle() []byte { return c.current().caPEM }

// ClientTLS is for connections to a shard. With a digest, that shard must have
// this very key, so a removed one cannot stand in for its successor.
func (c *Credential) ClientTLS(shard, keyDigest string) *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13,
		ServerName: ServerName(shard),
		RootCAs:    c.current().roots,
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			return &c.current().pair, nil
		},
		VerifyConnection: func(state tls.ConnectionState) error {
			if keyDigest != "" && Digest(state.PeerCertificates[0].RawSubjectPublicKeyInfo) != keyDigest {
				return fmt.Errorf("the server does not have the key of shard %s", shard)
			}
			return nil
		},
	}
}

// Name implements dynamiccertificates.CertKeyContentProvider.
func (*Credential) Name() string { return "shard-cert" }

// CurrentCertKeyContent implements dynamiccertificates.CertKeyContentProvider.
func (c *Credential) CurrentCertKeyContent() (cert, key []byte) {
	return c.current().chainPEM, c.keyPEM
}

// SNINames implements dynamiccertificates.SNICertKeyContentProvider.
func (c *Credential) SNINames() []string { return []string{ServerName(c.Shard())} }

// AddListener has the listener told of each new certificate.
func (c *Credential) AddListener(listener dynamiccertificates.Listener) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.listeners = append(c.listeners, listener)
}
