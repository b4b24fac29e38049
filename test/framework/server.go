package framework

import (
	"testing"

	kcpcluster "github.com/kcp-dev/sdk/client/clientset/versioned/cluster"
	"k8s.io/client-go/rest"

	"arbor.dev/arbor/test/framework/launch"
)

// Server is a running Arbor as its clients see it: one shard, through which they enter the installation.
type Server struct {
	arbor *launch.Arbor
	name  string
	// fleet is nil for a server that stands alone.
	fleet *fleet
}

// URL returns the server's address, without a path.
func (s *Server) URL() string {
	return s.arbor.URL
}

// Log returns all that the server has printed, across restarts.
func (s *Server) Log() string {
	return s.arbor.Log()
}

// At returns the workspace at a path, an ID or "*", without checking that there is one.
func (s *Server) At(path string) *Workspace {
	return &Workspace{Server: s, Path: path}
}

// Root returns the root workspace.
func (s *Server) Root() *Workspace {
	return &Workspace{Server: s, Path: "root", Name: "root", ID: "root", Shard: RootShard}
}

// Config returns a configuration for the server's base URL. Set its Host to reach a URL that the server has published.
func (s *Server) Config(user User) *rest.Config {
	return s.arbor.Config(user, "")
}

// KCP returns kcp's cluster-aware client, which reaches any workspace, and lists and watches across all.
func (s *Server) KCP(user User) kcpcluster.ClusterInterface {
	return kcpcluster.NewForConfigOrDie(s.Config(user))
}

// Do sends a request whose path starts at the server's base URL.
func (s *Server) Do(t testing.TB, user User, req Request) Response {
	t.Helper()
	return Do(t, s.Config(user), req)
}

// PrivateServer is a Server that belongs to one test, which may stop and start it. Its address and data survive a
// restart, so clients made before one still work.
type PrivateServer struct {
	*Server
}

// ServerOption changes how a private server is started.
type ServerOption func(*serverOptions)

type serverOptions struct {
	flags []string
	users []User
}

// Flags adds flags to `arbor start`. The harness sets --root-directory, --secure-port and --token-auth-file; only the
// last may be overridden.
func Flags(flags ...string) ServerOption {
	return func(o *serverOptions) { o.flags = append(o.flags, flags...) }
}

// Users adds users to the token file.
func Users(users ...User) ServerOption {
	return func(o *serverOptions) { o.users = append(o.users, users...) }
}

// StartServer starts a private server and waits until it is ready.
func StartServer(t testing.TB, options ...ServerOption) *PrivateServer {
	t.Helper()
	s := NewServer(t, options...)
	s.Start(t)
	return s
}

// NewServer prepares a private server without starting it.
func NewServer(t testing.TB, options ...ServerOption) *PrivateServer {
	t.Helper()
	o := gatherOptions(options)
	arbor, err := launch.NewArbor(t.TempDir(), o.users, o.flags...)
	NoError(t, err, "prepare a server")
	own(t, &arbor.Process)
	return &PrivateServer{&Server{arbor: arbor, name: RootShard}}
}

func gatherOptions(options []ServerOption) serverOptions {
	o := serverOptions{users: knownUsers()}
	for _, option := range options {
		option(&o)
	}
	return o
}

// Process gives the server's port, root directory, admin.kubeconfig, arguments and PID, and can signal it. Its Start
// returns the error of a start that is meant to fail.
func (s *PrivateServer) Process() *launch.Arbor {
	return s.arbor
}

// Start starts the server and waits until it is ready. The flags are added for this and every later start.
func (s *PrivateServer) Start(t testing.TB, flags ...string) {
	t.Helper()
	s.arbor.Args = append(s.arbor.Args, flags...)
	NoError(t, s.arbor.Start(), "start the server")
}

// Stop sends SIGTERM, and fails the test unless the server exits with status 0.
func (s *PrivateServer) Stop(t testing.TB) {
	t.Helper()
	NoError(t, s.arbor.Stop(), "stop the server")
}

// Kill ends the server with SIGKILL.
func (s *PrivateServer) Kill() {
	s.arbor.Kill()
}

// Pause freezes the server, which keeps its connections open and answers nothing.
func (s *PrivateServer) Pause(t testing.TB) {
	t.Helper()
	NoError(t, s.arbor.Pause(), "pause the server")
}

// Resume undoes Pause.
func (s *PrivateServer) Resume(t testing.TB) {
	t.Helper()
	NoError(t, s.arbor.Resume(), "resume the server")
}

// Restart is Stop, then Start.
func (s *PrivateServer) Restart(t testing.TB, flags ...string) {
	t.Helper()
	s.Stop(t)
	s.Start(t, flags...)
}

// FreePort returns a loopback port that nothing listens on.
func FreePort(t testing.TB) int {
	t.Helper()
	port, err := launch.FreePort()
	NoError(t, err, "find a port")
	return port
}
