// Package etcdtest gives unit tests a real etcd.
package etcdtest

import (
	"path/filepath"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"arbor.dev/arbor/pkg/etcd"
)

// Start runs an embedded etcd, just as the server does, until the test ends. The only key in it
// is the format version, outside /registry.
func Start(t testing.TB) *clientv3.Client {
	t.Helper()
	conn, err := etcd.Open(t.Context(), etcd.NewOptions(), filepath.Join(t.TempDir(), "etcd"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(conn.Close)
	return conn.Client
}
