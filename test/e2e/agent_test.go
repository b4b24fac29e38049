//go:build linux

package e2e

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"

	"arbor.dev/arbor/pkg/agent/rpc"
	envv1alpha1 "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
	"arbor.dev/arbor/test/framework"
)

func agentTestInPod(t *testing.T, site *provSite) {
	const text = provAwkwardText + "$(FIRST) $$ $HOME"
	scripts := site.template(t, envv1alpha1.PodSettings{InitScripts: []envv1alpha1.InitScript{
		{Name: "first", Script: "echo first $PPID >> order"}, {Name: "second", Script: "echo second >> order"},
	}})
	a := startAgentPod(t, site.newTenant(t).create(t, "dev", scripts, provWithImage(provImageReal), func(spec *provSpec) {
		spec.Env = []envv1alpha1.EnvVar{{Name: "FIRST", Value: "1"}, {Name: "TEXT", Value: text}}
		spec.Command = []string{"sh", "-c"}
		spec.Args = []string{`trap 'echo USR1 >> order' USR1; trap 'exit 42' TERM; echo command $(echo $PPID) >> order; while :; do sleep 1 & wait; done`}
	})).ready(t, 0)
	a.running(t)
	a.awaitFile(t, "order", "first 1\nsecond\ncommand 1\n")
	framework.WantContains(t, framework.Run(t, "arbor-agent", "info", "--tls-dir="+a.tlsDir(), a.address).Stdout, `"pid":1,`, a.Status.CanonicalID)

	result := a.shell(t, "input", `printf %s "$TEXT"; cat >&2; exit 3`)
	framework.WantEqual(t, "a session", []any{result.Stdout, result.Stderr, result.ExitCode}, []any{text, "input", 3})
	large := strings.Repeat("0123456789abcdef", 1<<16)
	if result := a.shell(t, large, "cat"); result.Stdout != large {
		t.Errorf("%d bytes came back as %d: %s", len(large), len(result.Stdout), result.Stderr)
	}
	framework.WantContains(t, a.shell(t, "", "test -t 0 && stty size </dev/tty", "--tty").Stdout, "24 80\r\n")
	missing := framework.Run(t, "arbor-agent", "exec", "--tls-dir="+a.tlsDir(), a.address, "--", "no-such-program")
	framework.WantContains(t, missing.Stderr, "no-such-program", "not found")

	// The orphan holds the session's output open. A zombie would still take a signal.
	orphan := strings.TrimSpace(a.shell(t, "", "sleep 1000 & echo $!").Stdout)
	framework.WantEqual(t, "killing the orphan", a.shell(t, "", "kill "+orphan).ExitCode, 0)
	framework.Eventually(t, "the orphan is reaped", func() error {
		if result := a.shell(t, "", "kill -0 "+orphan+" || echo gone"); result.Stdout != "gone\n" {
			return errors.New(result.String())
		}
		return nil
	})
	agentTestTerminal(t, a)
	agentTestStrangers(t, a, startAgentPod(t, site.newTenant(t).create(t, "dev", provWithImage(provImageReal))).ready(t, 0))

	framework.NoError(t, a.cmd.Process.Signal(syscall.SIGUSR1), "signal the agent")
	a.awaitFile(t, "order", "first 1\nsecond\ncommand 1\nUSR1\n")
	framework.NoError(t, a.cmd.Process.Signal(syscall.SIGTERM), "signal the agent")
	framework.WantEqual(t, "the exit code", a.exitCode(t), 42)
}

func agentCredentials(t *testing.T, a *agentPod) rpc.Credentials {
	credentials, err := rpc.ReadCredentials(a.tlsDir())
	framework.NoError(t, err, "read the credentials")
	return credentials
}

func agentTestTerminal(t *testing.T, a *agentPod) {
	client, err := rpc.NewClient(a.address, agentCredentials(t, a))
	framework.NoError(t, err, "make a client")
	defer client.Close()
	ctx, leave := context.WithCancel(t.Context())
	defer leave()
	session, err := client.Exec(ctx, &rpc.Start{
		Command:  []string{"sh", "-c", `trap 'echo HUP >> terminal; exit' HUP; read word; echo $word $TERM $(stty size) > terminal; sleep 1000 & wait`},
		Terminal: &rpc.Terminal{Type: "vt100", Size: rpc.Size{Rows: 10, Columns: 20}},
	})
	framework.NoError(t, err, "start a session")
	framework.NoError(t, session.Send(&rpc.ExecRequest{Resize: &rpc.Size{Rows: 50, Columns: 132}}), "resize")
	framework.NoError(t, session.Send(&rpc.ExecRequest{Stdin: []byte("typed\r")}), "type")
	a.awaitFile(t, "terminal", "typed vt100 50 132\n")
	leave()
	a.awaitFile(t, "terminal", "typed vt100 50 132\nHUP\n")
}

// agentTestStrangers has a client that trusts the agent, so that it is the agent that must refuse.
func agentTestStrangers(t *testing.T, a, other *agentPod) {
	greet := func(credentials ...rpc.Credentials) error {
		config := &tls.Config{RootCAs: x509.NewCertPool(), ServerName: a.Status.DNSName, NextProtos: []string{"h2"}}
		config.RootCAs.AppendCertsFromPEM(agentCredentials(t, a).CA)
		for _, c := range credentials {
			pair, err := tls.X509KeyPair(c.Cert, c.Key)
			framework.NoError(t, err, "read a key pair")
			config.Certificates = append(config.Certificates, pair)
		}
		conn, err := tls.Dial("tcp", a.address, config)
		framework.NoError(t, err, "connect")
		_, err = conn.Read(make([]byte, 1))
		return errors.Join(err, conn.Close())
	}
	framework.NoError(t, greet(agentCredentials(t, a)), "greet the agent with its own certificate")
	framework.WantContains(t, fmt.Sprint(greet(agentCredentials(t, other))), "bad certificate")
	framework.WantContains(t, fmt.Sprint(greet()), "certificate required")
	misled := framework.Run(t, "arbor-agent", "exec", "--tls-dir="+other.tlsDir(), a.address, "--", "true")
	framework.WantContains(t, misled.Stderr, "certificate is valid for "+a.Status.DNSName)

	framework.NoError(t, other.cmd.Process.Signal(syscall.SIGTERM), "signal the agent")
	framework.WantEqual(t, "the exit code without a command", other.exitCode(t), 0)
}

func agentTestFailingInitScript(t *testing.T, site *provSite) {
	scripts := site.template(t, envv1alpha1.PodSettings{InitScripts: []envv1alpha1.InitScript{{Name: "clone", Script: "exit 9"}}})
	a := startAgentPod(t, site.newTenant(t).create(t, "dev", scripts, provWithImage(provImageReal), func(spec *provSpec) {
		spec.Command = []string{"echo", "started"}
	}))
	framework.WantEqual(t, "the exit code", a.exitCode(t), 9)
	framework.WantEqual(t, "the log", a.read("log"), "arbor-agent: init script \"clone\" exited with 9\n")
}

func agentTestIdle(t *testing.T, site *provSite) {
	start := func(detection *envv1alpha1.IdleDetection) *agentPod {
		return startAgentPod(t, site.newTenant(t).create(t, "dev", provWithImage(provImageReal), func(spec *provSpec) {
			spec.IdleShutdown = &envv1alpha1.IdleShutdown{IdleTimeoutInMinutes: new(int32(30)), Detection: detection}
		}))
	}
	awaitActivity := func(a *agentPod, at time.Time) {
		t.Helper()
		a.until(t, "was last used at "+at.String(), func() bool { return a.Status.LastActivity != nil && a.Status.LastActivity.Unix() == at.Unix() })
		framework.WantEqual(t, "the desired status", a.Spec.DesiredStatus, envv1alpha1.DesiredRunning)
	}

	unused := start(nil).ready(t, time.Hour)
	unused.await(t, envv1alpha1.PhaseStopped, "Idle").awaitEvent(t, corev1.EventTypeNormal, "Idle")
	framework.WantEqual(t, "the desired status", unused.Spec.DesiredStatus, envv1alpha1.DesiredStopped)

	used, typed := start(nil), time.Now().Add(-20*time.Minute)
	terminal := filepath.Join(used.dir, "dev", "pts", "0")
	framework.NoError(t, errors.Join(os.MkdirAll(filepath.Dir(terminal), 0o700), os.WriteFile(terminal, nil, 0o600), os.Chtimes(terminal, typed, typed)), "use a terminal")
	awaitActivity(used.ready(t, time.Hour), typed)
	before := time.Now().Truncate(time.Second)
	used.shell(t, "", "true")
	used.until(t, "counts a session", func() bool { return !used.Status.LastActivity.Time.Before(before) })

	var answer atomic.Pointer[time.Time]
	jupyter := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if at := answer.Load(); at != nil && r.URL.Path == "/api/status" {
			_, _ = fmt.Fprintf(w, `{"last_activity": %q}`, at.Format(time.RFC3339Nano))
			return
		}
		w.WriteHeader(http.StatusServiceUnavailable)
	}))
	defer jupyter.Close()
	port := int32(jupyter.Listener.Addr().(*net.TCPAddr).Port)
	notebook := start(&envv1alpha1.IdleDetection{HTTPGet: &envv1alpha1.HTTPActivity{Port: port, Path: "/api/status"}}).ready(t, time.Hour)
	notebook.until(t, "reports its failed probe", func() bool { return notebook.condition("ActivityKnown").Reason == "ProbeFailed" })
	framework.WantContains(t, notebook.condition("ActivityKnown").Message, "503")
	answer.Store(&typed)
	awaitActivity(notebook, typed)
	notebook.edit(t, func(spec *provSpec) { spec.IdleShutdown.IdleTimeoutInMinutes = new(int32(15)) }).await(t, envv1alpha1.PhaseStopped, "Idle")
}

func agentTestRenewal(t *testing.T, site *provSite) {
	site.restart(t, "--cert-lifetime=6s", "--probe-interval=1s")
	a := startAgentPod(t, site.newTenant(t).create(t, "dev", provWithImage(provImageReal))).ready(t, 0)
	first, pod := agentCredentials(t, a), a.pod(t)
	expiring, err := tls.X509KeyPair(first.Cert, first.Key)
	framework.NoError(t, err, "read the certificate")

	// The authority outlives the process.
	site.restart(t, "--probe-interval=1s")
	framework.Eventually(t, "the certificate is renewed", func() error {
		if a.mount(t, pod); bytes.Equal(agentCredentials(t, a).Cert, first.Cert) {
			return errors.New("it is the first")
		}
		return nil
	})
	renewed := agentCredentials(t, a)
	trusted := &tls.Config{RootCAs: x509.NewCertPool(), ServerName: a.Status.DNSName, NextProtos: []string{"h2"}}
	trusted.RootCAs.AppendCertsFromPEM(first.CA)
	conn, err := tls.Dial("tcp", a.address, trusted)
	framework.NoError(t, err, "verify the agent with the first CA certificate")
	if served := conn.ConnectionState().PeerCertificates[0]; !served.NotAfter.After(expiring.Leaf.NotAfter) {
		t.Errorf("the agent still serves a certificate that ends at %s, and not:\n%s", served.NotAfter, renewed.Cert)
	}
	_ = conn.Close() // The agent has hung up on a client without a certificate.
	framework.WantEqual(t, "revisions after a renewal", a.revisions(t), []string{"1 deployed"})
	a.delete(t)
}
