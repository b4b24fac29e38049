package webhook

import (
	"bytes"
	"crypto/tls"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync/atomic"
	"testing"
	"time"
)

type testServer struct {
	*httptest.Server
	caBundle []byte
	opened   atomic.Int32
	closed   chan struct{}
}

func serve(t *testing.T, handler http.HandlerFunc) *testServer {
	s := &testServer{Server: httptest.NewUnstartedServer(handler), closed: make(chan struct{}, 16)}
	s.Config.ErrorLog = log.New(io.Discard, "", 0)
	s.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		switch state {
		case http.StateNew:
			s.opened.Add(1)
		case http.StateClosed:
			s.closed <- struct{}{}
		}
	}
	s.TLS = &tls.Config{ClientAuth: tls.RequestClientCert}
	s.StartTLS()
	t.Cleanup(s.Close)
	s.caBundle = pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: s.Certificate().Raw})
	return s
}

func newTestClients(t *testing.T, allowed ...string) *Clients {
	guard, err := NewGuard(allowed)
	if err != nil {
		t.Fatal(err)
	}
	clients := NewClients(guard)
	t.Cleanup(clients.Close)
	return clients
}

func fetch(clients *Clients, url string, caBundle []byte) error {
	client, err := clients.For(url, caBundle)
	if err != nil {
		return err
	}
	resp, err := client.Get(url)
	if err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, resp.Body)
	return errors.Join(err, resp.Body.Close())
}

func TestLoopbackTakesTheFlag(t *testing.T) {
	server := serve(t, func(_ http.ResponseWriter, r *http.Request) {
		if len(r.TLS.PeerCertificates) > 0 || r.Header.Get("Authorization") != "" {
			t.Error("the client presented credentials")
		}
	})
	var refused *RefusedError
	if err := fetch(newTestClients(t), server.URL, server.caBundle); !errors.As(err, &refused) || server.opened.Load() != 0 {
		t.Fatalf("%d connections, error %v", server.opened.Load(), err)
	}
	clients := newTestClients(t, "127.0.0.0/8")
	for range 3 {
		if err := fetch(clients, server.URL, server.caBundle); err != nil {
			t.Fatal(err)
		}
	}
	if n := server.opened.Load(); n != 1 {
		t.Errorf("three calls took %d connections", n)
	}
	// The connection that one bundle verified must not serve a caller with another.
	var untrusted *tls.CertificateVerificationError
	if err := fetch(clients, server.URL, nil); !errors.As(err, &untrusted) {
		t.Errorf("without the bundle: %v", err)
	}
}

func TestRedirectsAreNotFollowed(t *testing.T) {
	target := serve(t, func(http.ResponseWriter, *http.Request) {})
	server := serve(t, func(w http.ResponseWriter, r *http.Request) {
		http.Redirect(w, r, target.URL, http.StatusTemporaryRedirect)
	})
	if err := fetch(newTestClients(t, "127.0.0.0/8"), server.URL, server.caBundle); !errors.Is(err, errRedirect) || target.opened.Load() != 0 {
		t.Errorf("%d connections to the target, error %v", target.opened.Load(), err)
	}
}

func TestAnswersAreBounded(t *testing.T) {
	server := serve(t, func(w http.ResponseWriter, r *http.Request) {
		size, _ := strconv.Atoi(r.FormValue("size"))
		if r.FormValue("declared") == "true" {
			w.Header().Set("Content-Length", strconv.Itoa(size))
		}
		_, _ = w.Write(make([]byte, size))
	})
	clients := newTestClients(t, "127.0.0.0/8")
	for _, declared := range []bool{false, true} {
		for size, want := range map[int]error{MaxResponseBytes: nil, MaxResponseBytes + 1: errTooLarge} {
			if err := fetch(clients, fmt.Sprintf("%s?size=%d&declared=%t", server.URL, size, declared), server.caBundle); !errors.Is(err, want) {
				t.Errorf("%d bytes, declared %t: error %v, want %v", size, declared, err, want)
			}
		}
	}
}

func TestEvictionClosesConnections(t *testing.T) {
	server := serve(t, func(http.ResponseWriter, *http.Request) {})
	clients := newTestClients(t, "127.0.0.0/8")
	if err := fetch(clients, server.URL, server.caBundle); err != nil {
		t.Fatal(err)
	}
	for i := range maxTransports {
		if _, err := clients.For(server.URL, append(bytes.Repeat([]byte("\n"), i+1), server.caBundle...)); err != nil {
			t.Fatal(err)
		}
	}
	select {
	case <-server.closed:
	case <-time.After(idleTimeout / 2):
		t.Error("the evicted client's connection is still open")
	}
	if n := clients.recent.Len(); n != maxTransports {
		t.Errorf("%d clients are kept, want %d", n, maxTransports)
	}
}

func TestBadClientConfigurations(t *testing.T) {
	clients := newTestClients(t)
	for url, caBundle := range map[string]string{"http://hook.example": "", "https://": "", "://": "", "https://hook.example": "not PEM"} {
		if _, err := clients.For(url, []byte(caBundle)); err == nil {
			t.Errorf("%q with the bundle %q was accepted", url, caBundle)
		}
	}
}
