package framework

import (
	"fmt"
	"os"
	"sync"
	"testing"

	"arbor.dev/arbor/test/framework/launch"
)

// sharedFlags are the shared server's flags, beyond its directory, port and token file.
var sharedFlags = []string{"--webhook-allowed-cidrs=127.0.0.0/8"}

var shared struct {
	once   sync.Once
	dir    string
	server *Server
	err    error
}

// Main runs a package's tests and then removes the shared server. TestMain must return through it.
func Main(m *testing.M) {
	code := m.Run()
	if server := shared.server; server != nil {
		if !server.arbor.Running() {
			fmt.Fprintf(os.Stderr, "FAIL: the shared server ended during the tests:\n%s\n", launch.Tail(server.Log()))
			code = 1
		}
		server.arbor.Kill()
	}
	if err := os.RemoveAll(shared.dir); err != nil {
		fmt.Fprintln(os.Stderr, "FAIL:", err)
		code = 1
	}
	os.Exit(code)
}

// Shared returns the server that all tests of the package share, and starts it on first use.
func Shared(t testing.TB) *Server {
	t.Helper()
	shared.once.Do(func() { shared.server, shared.err = startShared() })
	NoError(t, shared.err, "start the shared server")
	showLogOnFailure(t, &shared.server.arbor.Process)
	return shared.server
}

func startShared() (*Server, error) {
	dir, err := os.MkdirTemp("", "arbor-e2e-")
	if err != nil {
		return nil, err
	}
	shared.dir = dir
	arbor, err := launch.NewArbor(dir, knownUsers(), sharedFlags...)
	if err != nil {
		return nil, err
	}
	if err := arbor.Start(); err != nil {
		return nil, err
	}
	return &Server{arbor: arbor}, nil
}
