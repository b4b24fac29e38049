package launch

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"
)

const (
	// The limits are generous because a busy two-core machine must not fail a correct server.
	startTimeout = 3 * time.Minute
	stopTimeout  = 90 * time.Second

	// probeInterval bounds the error of the start times that the benchmark reports.
	probeInterval = 10 * time.Millisecond

	tailLines = 40
)

// Process is a long-running program that can be stopped and started again. It is not safe for concurrent use.
type Process struct {
	// Program is a name for Find.
	Program string
	// Args and Env (added to this process's environment) may be changed between runs.
	Args []string
	Env  []string
	// LogFile receives the standard output and error of every run.
	LogFile string
	// ReadyURL, if set, answers 200 once the program serves.
	ReadyURL string

	cmd   *exec.Cmd
	child *Child
}

// Start runs the program and waits until it is ready. After an error it is not running.
func (p *Process) Start() error {
	if err := p.Spawn(); err != nil {
		return err
	}
	return p.WaitReady()
}

// Spawn runs the program without waiting for it to be ready.
func (p *Process) Spawn() error {
	if p.Running() {
		return fmt.Errorf("%s is already running", p.Program)
	}
	path, err := Find(p.Program)
	if err != nil {
		return err
	}
	log, err := os.OpenFile(p.LogFile, os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	cmd := exec.Command(path, p.Args...)
	cmd.Env = append(os.Environ(), p.Env...)
	cmd.Stdout, cmd.Stderr = log, log
	child, err := Spawn(cmd)
	if err == nil {
		p.cmd, p.child = cmd, child
	}
	return errors.Join(err, log.Close())
}

// WaitReady waits until the spawned program answers at ReadyURL, and kills it if it never does.
func (p *Process) WaitReady() error {
	if p.ReadyURL == "" {
		return nil
	}
	// The probe sends no credentials, and a server's CA does not exist until it has started.
	client := &http.Client{
		Transport: &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}},
		Timeout:   10 * time.Second,
	}
	defer client.CloseIdleConnections()
	deadline := time.After(startTimeout)
	for {
		err := probe(client, p.ReadyURL)
		if err == nil {
			return nil
		}
		select {
		case <-p.child.Done():
			return fmt.Errorf("%s ended before it was ready (%s):\n%s", p.Program, p.cmd.ProcessState, Tail(p.Log()))
		case <-deadline:
			p.Kill()
			return fmt.Errorf("%s is not ready after %s: %w\n%s", p.Program, startTimeout, err, Tail(p.Log()))
		case <-time.After(probeInterval):
		}
	}
}

func probe(client *http.Client, url string) error {
	resp, err := client.Get(url)
	if err != nil {
		return err
	}
	body, err := io.ReadAll(resp.Body)
	if err := errors.Join(err, resp.Body.Close()); err != nil {
		return err
	}
	if resp.StatusCode != http.StatusOK {
		return fmt.Errorf("%s answers %s: %s", url, resp.Status, body)
	}
	return nil
}

// Running reports whether the program has been started and has not exited.
func (p *Process) Running() bool {
	if p.child == nil {
		return false
	}
	select {
	case <-p.child.Done():
		return false
	default:
		return true
	}
}

// PID returns the process ID of the latest run.
func (p *Process) PID() int {
	return p.cmd.Process.Pid
}

// Signal sends sig to the running program.
func (p *Process) Signal(sig os.Signal) error {
	if !p.Running() {
		return fmt.Errorf("%s is not running", p.Program)
	}
	return p.cmd.Process.Signal(sig)
}

// Pause freezes the program: its connections stay open, and nothing answers on them.
func (p *Process) Pause() error {
	return p.Signal(syscall.SIGSTOP)
}

// Resume undoes Pause.
func (p *Process) Resume() error {
	return p.Signal(syscall.SIGCONT)
}

// Stop sends SIGTERM, and returns an error unless the program then exits in time with status 0.
func (p *Process) Stop() error {
	if err := p.Signal(syscall.SIGTERM); err != nil {
		return err
	}
	select {
	case <-p.child.Done():
	case <-time.After(stopTimeout):
		p.Kill()
		return fmt.Errorf("%s still ran %s after SIGTERM", p.Program, stopTimeout)
	}
	if err := p.child.Wait(); err != nil {
		return fmt.Errorf("%s after SIGTERM: %w", p.Program, err)
	}
	return nil
}

// Kill ends the program with SIGKILL, if it is running, and waits until it is gone.
func (p *Process) Kill() {
	if p.Running() {
		_ = p.cmd.Process.Kill() // It fails only if the program has just exited.
		<-p.child.Done()
	}
}

// Log returns what all runs have printed so far.
func (p *Process) Log() string {
	log, err := os.ReadFile(p.LogFile)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return fmt.Sprintf("(unreadable log: %v)", err)
	}
	return string(log)
}

// Tail returns the part of a log that is worth showing: the start of a crash if there was one, else the last lines.
func Tail(log string) string {
	lines := strings.Split(strings.TrimRight(log, "\n"), "\n")
	for i, line := range lines {
		if strings.HasPrefix(line, "panic: ") || strings.HasPrefix(line, "fatal error: ") {
			return strings.Join(lines[i:min(len(lines), i+tailLines)], "\n")
		}
	}
	return strings.Join(lines[max(0, len(lines)-tailLines):], "\n")
}
