package etcd

import (
	"context"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/klog/v2"
)

const (
	probeInterval = 250 * time.Millisecond
	probeTimeout  = time.Second
	// A member is shunned after this many rounds in a row that it failed and another passed.
	probeFailures = 2
)

// members keeps the client away from a member of etcd that hangs or has lost
// its cluster. gRPC would go on giving it a share of all requests until a
// keepalive fails, and allows no keepalive that is quicker than ten seconds.
type members struct {
	mu  sync.Mutex
	all []*member
}

type member struct {
	endpoint string
	address  string
	failures int
	// conn is the client's connection; gRPC keeps one to each member.
	conn net.Conn
}

// newMembers returns nil unless there are several TCP endpoints to choose from.
func newMembers(endpoints []string) *members {
	m := &members{}
	for _, endpoint := range endpoints {
		address := endpoint
		if u, err := url.Parse(endpoint); err == nil && (u.Scheme == "http" || u.Scheme == "https") {
			address = u.Host
		}
		if _, _, err := net.SplitHostPort(address); err != nil || strings.HasPrefix(endpointScheme(endpoint), "unix") {
			return nil
		}
		m.all = append(m.all, &member{endpoint: endpoint, address: address})
	}
	if len(m.all) < 2 {
		return nil
	}
	return m
}

// dial is the client's dialer.
func (m *members) dial(ctx context.Context, address string) (net.Conn, error) {
	conn, err := (&net.Dialer{}).DialContext(ctx, "tcp", address)
	i := slices.IndexFunc(m.all, func(member *member) bool { return member.address == address })
	if err != nil || i < 0 {
		return conn, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.all[i].failures >= probeFailures {
		_ = conn.Close()
		return nil, fmt.Errorf("etcd at %s fails its health checks", address)
	}
	m.all[i].conn = conn
	return conn, nil
}

// watch probes the members, over connections of its own, until stop is called.
func (m *members) watch(config clientv3.Config) (stop func(), err error) {
	ctx, cancel := context.WithCancel(context.Background())
	var (
		probes  []*clientv3.Client
		running sync.WaitGroup
	)
	stop = func() {
		cancel()
		running.Wait()
		for _, probe := range probes {
			_ = probe.Close()
		}
	}
	for _, member := range m.all {
		config.Endpoints, config.Logger = []string{member.endpoint}, zap.NewNop()
		probe, err := clientv3.New(config)
		if err != nil {
			stop()
			return nil, err
		}
		probes = append(probes, probe)
	}
	running.Go(func() {
		wait.UntilWithContext(ctx, func(ctx context.Context) { m.judge(probeAll(ctx, probes)) }, probeInterval)
	})
	return stop, nil
}

// probeAll reports which members serve a read that takes a quorum.
func probeAll(ctx context.Context, probes []*clientv3.Client) []bool {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	healthy := make([]bool, len(probes))
	var round sync.WaitGroup
	for i, probe := range probes {
		round.Go(func() {
			_, err := probe.Get(ctx, FormatKey, clientv3.WithCountOnly())
			healthy[i] = err == nil
		})
	}
	round.Wait()
	return healthy
}

// judge takes one round's results. If all fail, the fault is not any one's, and none is shunned.
func (m *members) judge(healthy []bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for i, member := range m.all {
		if healthy[i] || !slices.Contains(healthy, true) {
			member.failures = 0
			continue
		}
		if member.failures++; member.failures != probeFailures {
			continue
		}
		klog.Background().Info("Avoiding a member of etcd until it answers again", "endpoint", member.endpoint)
		if member.conn != nil {
			// Reads that hang there are sent again elsewhere, and writes fail.
			_ = member.conn.Close()
		}
	}
}
