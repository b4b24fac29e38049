package framework

import (
	"context"
	"errors"
	"strings"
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
	return connectEtcd(t, etcd)
}

func connectEtcd(t testing.TB, etcd *launch.Etcd) *Etcd {
	t.Helper()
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

// EtcdCluster is the members of a real etcd cluster that belongs to one test.
type EtcdCluster []*Etcd

// StartEtcdCluster starts three members and waits until all are ready.
func StartEtcdCluster(t testing.TB) EtcdCluster {
	t.Helper()
	members, err := launch.NewEtcdCluster(t.TempDir(), 3)
	NoError(t, err, "prepare etcd")
	for _, member := range members {
		own(t, &member.Process)
		NoError(t, member.Spawn(), "start etcd")
	}
	var cluster EtcdCluster
	for _, member := range members {
		NoError(t, member.WaitReady(), "start etcd")
		cluster = append(cluster, connectEtcd(t, member))
	}
	return cluster
}

// Servers returns the value for --etcd-servers.
func (c EtcdCluster) Servers() string {
	urls := make([]string, len(c))
	for i, member := range c {
		urls[i] = member.URL
	}
	return strings.Join(urls, ",")
}

// Leader waits until a member leads, and returns it. No member may be paused.
func (c EtcdCluster) Leader(t testing.TB) (leader *Etcd) {
	t.Helper()
	Eventually(t, "etcd has a leader", func() error {
		ctx, cancel := context.WithTimeout(t.Context(), Timeout)
		defer cancel()
		for _, leader = range c {
			if !leader.Running() {
				continue
			}
			if status, err := leader.Client.Status(ctx, leader.URL); err == nil && status.Leader == status.Header.MemberId {
				return nil
			}
		}
		return errors.New("no member says that it leads")
	})
	return leader
}
