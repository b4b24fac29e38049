package agent

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"time"

	"arbor.dev/arbor/pkg/agent/rpc"
)

var forwarded = []os.Signal{
	syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM, syscall.SIGUSR1, syscall.SIGUSR2, syscall.SIGWINCH,
}

func asksToStop(sig os.Signal) bool { return sig == syscall.SIGTERM || sig == syscall.SIGINT }

// supervisor runs one program at a time, and passes it the agent's signals.
type supervisor struct {
	reaper  *reaper
	signals chan os.Signal
	// stopping is set once a signal has asked the agent to stop.
	stopping bool
}

// run is the life of the container, and returns its exit code. Without a command it
// serves until it is told to stop.
func run(settings *Settings, command []string) (int, error) {
	s := &supervisor{reaper: newReaper(), signals: make(chan os.Signal, 16)}
	signal.Notify(s.signals, forwarded...)

	for _, script := range settings.InitScripts {
		// A shell passes no signal on, so the script's whole group gets them.
		code, err := s.supervise([]string{"/bin/sh", "-c", script.Script, script.Name}, true)
		switch {
		case err != nil:
			return code, fmt.Errorf("init script %q: %w", script.Name, err)
		case s.stopping:
			return code, nil
		case code != 0:
			return code, fmt.Errorf("init script %q exited with %d", script.Name, code)
		}
	}

	listener, err := net.Listen("tcp", settings.Address)
	if err != nil {
		return 1, err
	}
	server := rpc.NewServer(&service{settings: settings, reaper: s.reaper, started: time.Now()}, settings.TLSDir, settings.DNSName)
	defer server.Stop()
	go func() {
		// The user's command is worth more than the service, and the readiness probe tells of the loss.
		if err := server.Serve(listener); err != nil {
			fmt.Fprintln(os.Stderr, "arbor-agent: no longer serving:", err)
		}
	}()

	if len(command) > 0 {
		return s.supervise(command, false)
	}
	for sig := range s.signals {
		if asksToStop(sig) {
			break
		}
	}
	return 0, nil
}

// notStartedCode is what a shell answers for a program that it cannot find.
const notStartedCode = 127

func (s *supervisor) supervise(command []string, signalGroup bool) (int, error) {
	cmd := exec.Command(command[0], command[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	p, err := s.reaper.start(cmd)
	if err != nil {
		return notStartedCode, err
	}
	for {
		select {
		case sig := <-s.signals:
			s.stopping = s.stopping || asksToStop(sig)
			p.signal(sig.(syscall.Signal), signalGroup)
		case <-p.exited:
			return p.code, nil
		}
	}
}
