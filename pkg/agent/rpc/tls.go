package rpc

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
)

// The keys of an Environment's TLS Secret, and so the files where it is mounted.
const (
	CertFile = "tls.crt"
	KeyFile  = "tls.key"
	CAFile   = "ca.crt"
)

// Credentials are one Environment's, in PEM form. Its agent and its clients use the same.
type Credentials struct {
	Cert, Key, CA []byte
}

// ReadCredentials reads the three files in dir.
func ReadCredentials(dir string) (Credentials, error) {
	cert, certErr := os.ReadFile(filepath.Join(dir, CertFile))
	key, keyErr := os.ReadFile(filepath.Join(dir, KeyFile))
	ca, caErr := os.ReadFile(filepath.Join(dir, CAFile))
	return Credentials{Cert: cert, Key: key, CA: ca}, errors.Join(certErr, keyErr, caErr)
}

func (c Credentials) parse() (tls.Certificate, *x509.CertPool, error) {
	pair, err := tls.X509KeyPair(c.Cert, c.Key)
	if err != nil {
		return pair, nil, fmt.Errorf("%s and %s: %w", CertFile, KeyFile, err)
	}
	authorities := x509.NewCertPool()
	if !authorities.AppendCertsFromPEM(c.CA) {
		return pair, nil, fmt.Errorf("%s holds no certificate", CAFile)
	}
	return pair, authorities, nil
}

// clientTLS expects the client's own name of the server, whatever address leads there.
func (c Credentials) clientTLS() (*tls.Config, error) {
	pair, authorities, err := c.parse()
	if err != nil {
		return nil, err
	}
	if len(pair.Leaf.DNSNames) == 0 {
		return nil, fmt.Errorf("%s has no DNS name, so it is no Environment's", CertFile)
	}
	return &tls.Config{
		MinVersion:   tls.VersionTLS13,
		Certificates: []tls.Certificate{pair},
		RootCAs:      authorities,
		ServerName:   pair.Leaf.DNSNames[0],
	}, nil
}

func serverTLS(dir, dnsName string) *tls.Config {
	return &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		creds, err := ReadCredentials(dir)
		if err != nil {
			return nil, err
		}
		pair, authorities, err := creds.parse()
		if err != nil {
			return nil, err
		}
		return &tls.Config{
			MinVersion:             tls.VersionTLS13,
			Certificates:           []tls.Certificate{pair},
			ClientAuth:             tls.RequireAndVerifyClientCert,
			ClientCAs:              authorities,
			SessionTicketsDisabled: true,
			// One authority signs for all Environments, so its word is not enough.
			VerifyConnection: func(state tls.ConnectionState) error {
				if !slices.Contains(state.PeerCertificates[0].DNSNames, dnsName) {
					return fmt.Errorf("the client's certificate is not for %s", dnsName)
				}
				return nil
			},
		}, nil
	}}
}
