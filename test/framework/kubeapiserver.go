package framework

import (
	"testing"

	"arbor.dev/arbor/test/framework/launch"
)

// StartKubeAPIServer starts a real kube-apiserver with extra flags, on an etcd of its own, and waits until it is
// ready. It knows the same users as Arbor does, except ShardAdmin. Pass its Config to Do, NewKubectl or any client.
// A start costs several seconds of CPU, so let subtests share one.
func StartKubeAPIServer(t testing.TB, flags ...string) *launch.KubeAPIServer {
	t.Helper()
	etcd := StartEtcd(t)
	server, err := launch.NewKubeAPIServer(t.TempDir(), etcd.URL, knownUsers(), flags...)
	NoError(t, err, "prepare kube-apiserver")
	own(t, &server.Process)
	NoError(t, server.Start(), "start kube-apiserver")
	return server
}
