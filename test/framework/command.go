package framework

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"arbor.dev/arbor/test/framework/launch"
)

// commandTimeout exceeds Timeout so that a command's own, more telling, timeout comes first.
const commandTimeout = 2 * Timeout

// Result is what a finished command left.
type Result struct {
	Command  string
	ExitCode int
	Stdout   string
	Stderr   string
}

func (r Result) String() string {
	return fmt.Sprintf("`%s` exited with %d\nstdout: %s\nstderr: %s", r.Command, r.ExitCode, r.Stdout, r.Stderr)
}

// Program returns the path of a built program, such as "arbor" or "helm".
func Program(t testing.TB, name string) string {
	t.Helper()
	path, err := launch.Find(name)
	NoError(t, err, "find %s", name)
	return path
}

// Run runs a built program to its end, in an empty directory. A status other than 0 does not fail the test.
func Run(t testing.TB, program string, args ...string) Result {
	t.Helper()
	return run(t, program, args, func(cmd *exec.Cmd) { cmd.Dir = t.TempDir() })
}

func run(t testing.TB, program string, args []string, prepare func(*exec.Cmd)) Result {
	t.Helper()
	// Not the test's context, which has already ended when its cleanups run.
	ctx, cancel := context.WithTimeout(context.Background(), commandTimeout)
	defer cancel()
	var stdout, stderr strings.Builder
	cmd := exec.CommandContext(ctx, Program(t, program), args...)
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &stdout, &stderr, 10*time.Second
	prepare(cmd)
	child, err := launch.Spawn(cmd)
	NoError(t, err, "start %s", program)
	err = child.Wait()
	result := Result{
		Command:  strings.Join(append([]string{program}, args...), " "),
		ExitCode: cmd.ProcessState.ExitCode(),
		Stdout:   stdout.String(),
		Stderr:   stderr.String(),
	}
	if ctx.Err() != nil {
		t.Fatalf("killed after %s: %s", commandTimeout, result)
	}
	if exit := new(exec.ExitError); !errors.As(err, &exit) {
		NoError(t, err, "run %s", result.Command)
	}
	return result
}

// StartProcess runs a built program, such as a controller, in the background until the test ends.
func StartProcess(t testing.TB, program string, args ...string) *launch.Process {
	t.Helper()
	p := &launch.Process{Program: program, Args: args, LogFile: filepath.Join(t.TempDir(), program+".log")}
	own(t, p)
	NoError(t, p.Start(), "start %s", program)
	return p
}
