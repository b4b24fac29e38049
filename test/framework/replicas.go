package framework

import (
	"io"
	"net"
	"strconv"
	"sync/atomic"
	"testing"

	"arbor.dev/arbor/test/framework/launch"
)

// StartReplicas starts two replicas of the root shard at the same time, each with an empty directory, on the etcd at
// etcdServers. Their base URL is a load balancer's; their clients go to each directly.
func StartReplicas(t testing.TB, etcdServers string, options ...ServerOption) [2]*PrivateServer {
	t.Helper()
	options = append([]ServerOption{Flags("--etcd-servers=" + etcdServers)}, options...)
	replicas := [2]*PrivateServer{NewServer(t, options...), NewServer(t, options...)}
	url := Balance(t, replicas[:]...)
	for _, replica := range replicas {
		replica.arbor.Args = append(replica.arbor.Args, "--shard-base-url="+url)
	}
	NoError(t, launch.StartAll(replicas[0].arbor, replicas[1].arbor), "start the replicas")
	return replicas
}

// NewReplica prepares another replica of the server's shard, with the same flags and an empty directory.
func (s *PrivateServer) NewReplica(t testing.TB) *PrivateServer {
	t.Helper()
	arbor, err := s.arbor.NewReplica(t.TempDir())
	NoError(t, err, "prepare a replica")
	own(t, &arbor.Process)
	return &PrivateServer{&Server{arbor: arbor, name: s.name, fleet: s.fleet}}
}

// Balance returns the URL of a TCP load balancer that gives each connection to the next server that accepts it.
func Balance(t testing.TB, servers ...*PrivateServer) string {
	t.Helper()
	listener, err := net.Listen("tcp", loopbackAddress(FreePort(t)))
	NoError(t, err, "start a load balancer")
	t.Cleanup(func() { _ = listener.Close() })
	var turn atomic.Uint32
	serve := func(client net.Conn) {
		defer func() { _ = client.Close() }()
		first := int(turn.Add(1))
		for i := range servers {
			server, err := net.Dial("tcp", loopbackAddress(servers[(first+i)%len(servers)].arbor.Port))
			if err != nil {
				continue
			}
			go func() {
				_, _ = io.Copy(server, client)
				_ = server.Close()
			}()
			_, _ = io.Copy(client, server)
			return
		}
	}
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go serve(client)
		}
	}()
	return "https://" + listener.Addr().String()
}

func loopbackAddress(port int) string {
	return net.JoinHostPort("127.0.0.1", strconv.Itoa(port))
}
