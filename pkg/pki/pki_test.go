package pki

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/util/wait"
	clocktesting "k8s.io/utils/clock/testing"

	"arbor.dev/arbor/pkg/rootdir"
)

const (
	day  = 24 * time.Hour
	year = 365 * day
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type fixture struct {
	dir     *rootdir.Dir
	clock   *clocktesting.FakeClock
	ca      *CA
	serving *ServingCert
}

func newFixture(t *testing.T, hosts ...string) *fixture {
	t.Helper()
	dir, err := rootdir.Open(t.TempDir())
	must(t, err)
	t.Cleanup(dir.Close)
	f := &fixture{dir: dir, clock: clocktesting.NewFakeClock(time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC))}
	f.restart(t, hosts...)
	return f
}

func (f *fixture) restart(t *testing.T, hosts ...string) {
	t.Helper()
	var err error
	f.ca, err = loadOrCreateCA(f.dir, f.clock)
	must(t, err)
	f.serving, err = f.ca.Serving(hosts)
	must(t, err)
}

// run starts renewal, and returns a channel that gets a value for each new serving certificate.
func (f *fixture) run(t *testing.T) signal {
	renewed := make(signal, 100)
	f.serving.AddListener(renewed)
	go f.serving.Run(t.Context())
	must(t, wait.PollUntilContextTimeout(t.Context(), time.Millisecond, time.Minute, true,
		func(context.Context) (bool, error) { return f.clock.HasWaiters(), nil }))
	return renewed
}

type signal chan struct{}

func (s signal) Enqueue() { s <- struct{}{} }

func (s signal) await(t *testing.T, what string) {
	t.Helper()
	select {
	case <-s:
	case <-time.After(time.Minute):
		t.Fatalf("%s was not renewed", what)
	}
}

// handshake connects, at the fixture's time, a client that trusts bundle to a server with the
// current certificate.
func (f *fixture) handshake(t *testing.T, bundle []byte, host string) error {
	t.Helper()
	pair, err := tls.X509KeyPair(f.serving.CurrentCertKeyContent())
	must(t, err)
	listener, err := tls.Listen("tcp", "127.0.0.1:0", &tls.Config{Certificates: []tls.Certificate{pair}})
	must(t, err)
	defer func() { _ = listener.Close() }()
	go func() {
		if conn, err := listener.Accept(); err == nil {
			_ = conn.(*tls.Conn).Handshake()
			_ = conn.Close()
		}
	}()
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(bundle)
	conn, err := net.Dial("tcp", listener.Addr().String())
	must(t, err)
	defer func() { _ = conn.Close() }()
	return tls.Client(conn, &tls.Config{RootCAs: roots, ServerName: host, Time: f.clock.Now}).Handshake()
}

func TestServingCertCoversItsHostsAndNoOthers(t *testing.T) {
	f := newFixture(t, "arbor.example", "192.0.2.7", "0.0.0.0", "", "localhost")
	for _, host := range []string{"arbor.example", "192.0.2.7", "localhost", "127.0.0.1", "::1"} {
		must(t, f.handshake(t, f.ca.Bundle(), host))
	}
	for _, host := range []string{"other.example", "0.0.0.0"} {
		if f.handshake(t, f.ca.Bundle(), host) == nil {
			t.Errorf("the certificate is good for %s", host)
		}
	}
	if f.handshake(t, newFixture(t).ca.Bundle(), "localhost") == nil {
		t.Error("another server's CA vouches for the certificate")
	}
}

func TestCASurvivesARestart(t *testing.T) {
	f := newFixture(t)
	bundle := f.ca.Bundle()
	f.clock.Step(2 * year)
	f.restart(t)
	if !bytes.Equal(f.ca.Bundle(), bundle) {
		t.Error("the CA changed")
	}
	must(t, f.handshake(t, bundle, "localhost"))
}

func TestRenewalWhileRunning(t *testing.T) {
	f := newFixture(t)
	original, start := f.ca.Bundle(), f.clock.Now()
	bundles := make(chan []byte, 100)
	f.ca.OnRenew(func() { bundles <- f.ca.Bundle() })
	renewed := f.run(t)

	// Each step ends with the certificate due but still valid, so no client ever meets an expired one.
	const step = 300 * day
	for f.clock.Since(start)+step < caLifetime {
		f.clock.Step(step)
		must(t, f.handshake(t, original, "localhost"))
		renewed.await(t, "the serving certificate")
		must(t, f.handshake(t, original, "localhost"))
	}
	if len(bundles) != 1 {
		t.Fatalf("the CA was renewed %d times in its life, want once", len(bundles))
	}
	current := <-bundles

	f.clock.Step(step)
	renewed.await(t, "the serving certificate")
	must(t, f.handshake(t, current, "localhost"))
	if f.handshake(t, original, "localhost") == nil {
		t.Error("the original CA certificate has not expired, so the test proves less than it means to")
	}
	if stored, err := os.ReadFile(f.dir.Path(CertFile)); err != nil || !bytes.Equal(stored, current) {
		t.Errorf("the renewed CA is not stored (error %v)", err)
	}
}

func TestRenewalAtStart(t *testing.T) {
	for name, shift := range map[string]time.Duration{"after expiry": 11 * year, "clock set back": -year} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			f.clock.Step(shift)
			f.restart(t)
			must(t, f.handshake(t, f.ca.Bundle(), "localhost"))
		})
	}
}

func TestLostCertificateIsMadeAgainFromTheKey(t *testing.T) {
	f := newFixture(t)
	bundle := f.ca.Bundle()
	must(t, os.Remove(f.dir.Path(CertFile)))
	f.restart(t)
	must(t, f.handshake(t, bundle, "localhost"))
}

func TestDamagedFilesAreReportedAndKept(t *testing.T) {
	leaf, otherKey := newFixture(t).serving.CurrentCertKeyContent()
	for name, test := range map[string]struct {
		file    string
		content []byte
		want    string
	}{
		"empty key":             {KeyFile, []byte{}, "does not hold a private key"},
		"another key":           {KeyFile, otherKey, "is not the key of"},
		"missing key":           {KeyFile, nil, "is missing"},
		"truncated certificate": {CertFile, leaf[:100], "exactly one CA certificate"},
		"not a CA":              {CertFile, leaf, "exactly one CA certificate"},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			path := f.dir.Path(test.file)
			must(t, os.Remove(path))
			if test.content != nil {
				must(t, os.WriteFile(path, test.content, 0o600))
			}
			contents := func() string {
				key, _ := os.ReadFile(f.dir.Path(KeyFile))
				cert, _ := os.ReadFile(f.dir.Path(CertFile))
				return string(key) + string(cert)
			}
			before := contents()
			_, err := LoadOrCreateCA(f.dir)
			if err == nil || !strings.Contains(err.Error(), path) || !strings.Contains(err.Error(), test.want) {
				t.Errorf("want an error with %s and %q, got: %v", path, test.want, err)
			}
			if contents() != before {
				t.Error("the files were changed")
			}
		})
	}
}
