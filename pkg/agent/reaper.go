package agent

import (
	"errors"
	"os"
	"os/exec"
	"os/signal"
	"sync"
	"syscall"
)

// reaper collects every child of this process, adopted orphans included. Nothing
// else may wait for a child, so all are started through it.
type reaper struct {
	mu      sync.Mutex
	started map[int]*process
}

// process is a child that the agent started itself.
type process struct {
	reaper *reaper
	pid    int
	exited chan struct{}
	// code is set when exited is closed. As in a shell, death by signal n is 128+n.
	code int
}

func newReaper() *reaper {
	r := &reaper{started: map[int]*process{}}
	deaths := make(chan os.Signal, 1)
	signal.Notify(deaths, syscall.SIGCHLD)
	go func() {
		for range deaths {
			r.collect()
		}
	}()
	return r
}

func (r *reaper) collect() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for {
		var status syscall.WaitStatus
		pid, err := syscall.Wait4(-1, &status, syscall.WNOHANG, nil)
		if errors.Is(err, syscall.EINTR) {
			continue
		}
		if pid <= 0 {
			return
		}
		if p := r.started[pid]; p != nil {
			delete(r.started, pid)
			p.code = status.ExitStatus()
			if status.Signaled() {
				p.code = signalExitCode(status.Signal())
			}
			close(p.exited)
		}
	}
}

func signalExitCode(sig syscall.Signal) int { return 128 + int(sig) }

// start runs cmd, whose streams must be files, since cmd.Wait is never called.
func (r *reaper) start(cmd *exec.Cmd) (*process, error) {
	// Held across the start, or a quick child would be collected as an orphan.
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	p := &process{reaper: r, pid: cmd.Process.Pid, exited: make(chan struct{})}
	r.started[p.pid] = p
	_ = cmd.Process.Release() // It only closes a handle.
	return p, nil
}

// signal signals the process or, with group, the process group that it leads. It
// does nothing once the process is collected, when its ID may be another's.
func (p *process) signal(sig syscall.Signal, group bool) {
	p.reaper.mu.Lock()
	defer p.reaper.mu.Unlock()
	if p.reaper.started[p.pid] != p {
		return
	}
	target := p.pid
	if group {
		target = -target
	}
	_ = syscall.Kill(target, sig) // It fails only if the process is gone or has become another user's.
}
