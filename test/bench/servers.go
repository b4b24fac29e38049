package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"time"

	"k8s.io/client-go/rest"

	"arbor.dev/arbor/test/framework/launch"
)

// bench is one section's run. It owns the servers that the section starts.
type bench struct {
	options
	misses    []error
	processes []*launch.Process
	dirs      []string
}

func (b *bench) tempDir() (string, error) {
	dir, err := os.MkdirTemp("", "arbor-bench-")
	if err == nil {
		b.dirs = append(b.dirs, dir)
	}
	return dir, err
}

func (b *bench) cleanUp() error {
	for _, p := range b.processes {
		p.Kill()
	}
	var errs []error
	for _, dir := range b.dirs {
		errs = append(errs, os.RemoveAll(dir))
	}
	return errors.Join(errs...)
}

// tenantGroup holds the users that Arbor's clients act as.
const tenantGroup = "tenants"

func tenant(client int) launch.User {
	return launch.User{Name: fmt.Sprintf("tenant-%d", client), Groups: []string{tenantGroup}}
}

func (b *bench) tenants() []launch.User {
	users := make([]launch.User, b.clients)
	for i := range users {
		users[i] = tenant(i)
	}
	return users
}

type arbor struct {
	*launch.Arbor
	startMillis float64
}

// startArbor starts an empty Arbor on its embedded etcd.
func (b *bench) startArbor(flags ...string) (*arbor, error) {
	dir, err := b.tempDir()
	if err != nil {
		return nil, err
	}
	server, err := launch.NewArbor(dir, b.tenants(), flags...)
	if err != nil {
		return nil, err
	}
	b.processes = append(b.processes, &server.Process)
	began := time.Now()
	if err := server.Start(); err != nil {
		return nil, err
	}
	return &arbor{Arbor: server, startMillis: millisSince(began)}, nil
}

func (a *arbor) monitor() monitor {
	return monitor{pid: a.PID(), config: a.Config(launch.ShardAdmin, "")}
}

type baseline struct {
	*launch.KubeAPIServer
	etcd        *launch.Etcd
	startMillis float64
}

// startBaseline starts an empty etcd and, once that is ready, kube-apiserver.
func (b *bench) startBaseline() (*baseline, error) {
	dir, err := b.tempDir()
	if err != nil {
		return nil, err
	}
	etcd, err := launch.NewEtcd(dir, "--enable-pprof")
	if err != nil {
		return nil, err
	}
	server, err := launch.NewKubeAPIServer(dir, etcd.URL, nil)
	if err != nil {
		return nil, err
	}
	b.processes = append(b.processes, &server.Process, &etcd.Process)
	began := time.Now()
	if err := etcd.Start(); err != nil {
		return nil, err
	}
	if err := server.Start(); err != nil {
		return nil, err
	}
	return &baseline{KubeAPIServer: server, etcd: etcd, startMillis: millisSince(began)}, nil
}

func (k *baseline) monitors() []monitor {
	return []monitor{
		{pid: k.PID(), config: k.Config(launch.Admin)},
		{pid: k.etcd.PID(), config: &rest.Config{Host: k.etcd.URL}},
	}
}

func (k *baseline) kill() {
	k.Kill()
	k.etcd.Kill()
}

// connect returns an HTTP client that shares its connection with no other.
func connect(config *rest.Config) (*http.Client, error) {
	return connectThrough((&net.Dialer{}).DialContext, config)
}

func connectThrough(dial func(ctx context.Context, network, address string) (net.Conn, error), config *rest.Config) (*http.Client, error) {
	config = rest.CopyConfig(config)
	// client-go shares one transport between equal configurations, unless they bring a dialer.
	config.Dial = dial
	return rest.HTTPClientFor(config)
}

// monitor reads a process's memory, metrics and profiles.
type monitor struct {
	pid    int
	config *rest.Config
}

func (m monitor) get(ctx context.Context, path string) ([]byte, error) {
	client, err := rest.HTTPClientFor(m.config)
	if err != nil {
		return nil, err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, m.config.Host+path, nil)
	if err != nil {
		return nil, err
	}
	resp, err := client.Do(req)
	if err != nil {
		return nil, err
	}
	body, err := io.ReadAll(resp.Body)
	if err := errors.Join(err, resp.Body.Close()); err != nil {
		return nil, err
	}
	if resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("GET %s: %s: %s", req.URL, resp.Status, body)
	}
	return body, nil
}
