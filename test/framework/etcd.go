package framework

import (
	"context"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"arbor.dev/arbor/test/framework/launch"
)

// Etcd is a real etcd that belongs to one test. Give a server Flags("--etcd-servers=" + etcd.URL).
type Etcd struct {
	*launch.Etcd
	Client *clientv3.Client
}

// StartEtcd starts an etcd with extra flags and waits until it is ready.
func StartEtcd(t testing.TB, flags ...string) *Etcd {
	t.Helper()
	etcd, err := launch.NewEtcd(t.TempDir(), flags...)
	NoError(t, err, "prepare etcd")
	own(t, &etcd.Process)
	NoError(t, etcd.Start(), "start etcd")
	client, err := clientv3.New(clientv3.Config{Endpoints: []string{etcd.URL}, Logger: zap.NewNop()})
	NoError(t, err, "connect to etcd")
	t.Cleanup(func() { _ = client.Close() })
	return &Etcd{Etcd: etcd, Client: client}
}

// Contents returns every key with its stored value.
func (e *Etcd) Contents(t testing.TB) map[string]string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), Timeout)
	defer cancel()
	resp, err := e.Client.Get(ctx, "", clientv3.WithPrefix())
	NoError(t, err, "read etcd")
	contents := make(map[string]string, len(resp.Kvs))
	for _, kv := range resp.Kvs {
		contents[string(kv.Key)] = string(kv.Value)
	}
	return contents
}
