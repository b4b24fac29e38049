package launch

import (
	"os/exec"
	"runtime"
)

// Child is one run of a program.
type Child struct {
	done chan struct{}
	err  error
}

// Spawn starts cmd so that it cannot outlive this process.
func Spawn(cmd *exec.Cmd) (*Child, error) {
	cmd.SysProcAttr = dieWithParent()
	child := &Child{done: make(chan struct{})}
	started := make(chan error)
	go func() {
		// The kernel signals the child when the thread that forked it ends, so that thread is held until then.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := cmd.Start()
		started <- err
		if err == nil {
			child.err = cmd.Wait()
			close(child.done)
		}
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	return child, nil
}

// Done is closed once the program has exited.
func (c *Child) Done() <-chan struct{} {
	return c.done
}

// Wait blocks until the program has exited, and returns what exec.Cmd.Wait did.
func (c *Child) Wait() error {
	<-c.done
	return c.err
}
