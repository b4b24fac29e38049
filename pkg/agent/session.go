package agent

import (
	"cmp"
	"errors"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"time"

	"github.com/creack/pty"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"arbor.dev/arbor/pkg/agent/rpc"
)

const (
	chunkSize = 32 << 10
	// maxPipeSize bounds what a program that has exited can have left unread.
	maxPipeSize = 1 << 20
	// hangUpGrace is how long a program has to exit after its client has left.
	hangUpGrace = 5 * time.Second
)

// session holds the agent's ends of a program's streams. On a terminal, stdin and
// stdout are one file and there is no stderr.
type session struct {
	service               *service
	stdin, stdout, stderr *os.File

	sending sync.Mutex
	stream  rpc.ServerSession
}

func (s *service) Exec(stream rpc.ServerSession) error {
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	if first.Start == nil || len(first.Start.Command) == 0 {
		return status.Error(codes.InvalidArgument, "the first message of a session must name a command")
	}
	s.touch()
	defer s.touch()

	n := &session{service: s, stream: stream}
	defer func() { closeAll(n.stdin, n.stdout, n.stderr) }()
	p, err := n.start(first.Start)
	if err != nil {
		return status.Error(codes.FailedPrecondition, err.Error())
	}
	go n.receive()
	var output sync.WaitGroup
	output.Go(func() {
		n.pump(n.stdout, func(data []byte) *rpc.ExecResponse { return &rpc.ExecResponse{Stdout: data} })
	})
	if !n.onTerminal() {
		output.Go(func() {
			n.pump(n.stderr, func(data []byte) *rpc.ExecResponse { return &rpc.ExecResponse{Stderr: data} })
		})
	}

	select {
	case <-p.exited:
	case <-stream.Context().Done():
		p.signal(syscall.SIGHUP, true)
		time.AfterFunc(hangUpGrace, func() { p.signal(syscall.SIGKILL, true) })
	}
	// A program left in the background may hold the streams open for ever. Both calls
	// fail only for the missing stderr of a terminal.
	_, _ = n.stdout.SetReadDeadline(time.Now()), n.stderr.SetReadDeadline(time.Now())
	output.Wait()
	if err := stream.Context().Err(); err != nil {
		return status.FromContextError(err).Err()
	}
	return stream.Send(&rpc.ExecResponse{ExitCode: &p.code})
}

func (n *session) onTerminal() bool { return n.stderr == nil }

func (n *session) start(start *rpc.Start) (*process, error) {
	cmd := exec.Command(start.Command[0], start.Command[1:]...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if start.Terminal != nil {
		master, slave, err := openTerminal(start.Terminal.Size)
		if err != nil {
			return nil, err
		}
		defer closeAll(slave)
		n.stdin, n.stdout = master, master
		cmd.Stdin, cmd.Stdout, cmd.Stderr = slave, slave, slave
		cmd.SysProcAttr.Setctty = true
		cmd.Env = append(os.Environ(), "TERM="+cmp.Or(start.Terminal.Type, "xterm"))
		return n.service.reaper.start(cmd)
	}
	var stdin, stdout, stderr *os.File
	var errs [3]error
	stdin, n.stdin, errs[0] = os.Pipe()
	n.stdout, stdout, errs[1] = os.Pipe()
	n.stderr, stderr, errs[2] = os.Pipe()
	defer closeAll(stdin, stdout, stderr)
	if err := errors.Join(errs[:]...); err != nil {
		return nil, err
	}
	cmd.Stdin, cmd.Stdout, cmd.Stderr = stdin, stdout, stderr
	return n.service.reaper.start(cmd)
}

// openTerminal returns a master that honours deadlines, which that of package pty does not.
func openTerminal(size rpc.Size) (master, slave *os.File, err error) {
	blocking, slave, err := pty.Open()
	if err != nil {
		return nil, nil, err
	}
	defer closeAll(blocking)
	syscall.ForkLock.RLock()
	fd, err := syscall.Dup(int(blocking.Fd()))
	syscall.CloseOnExec(fd)
	syscall.ForkLock.RUnlock()
	if err == nil {
		err = syscall.SetNonblock(fd, true)
		master = os.NewFile(uintptr(fd), blocking.Name())
	}
	if err = cmp.Or(err, resize(slave, size)); err != nil {
		closeAll(master, slave)
		return nil, nil, err
	}
	return master, slave, nil
}

func resize(terminal *os.File, size rpc.Size) error {
	return pty.Setsize(terminal, &pty.Winsize{Rows: size.Rows, Cols: size.Columns})
}

// receive drops what the program no longer takes: its exit ends the session.
func (n *session) receive() {
	for {
		request, err := n.stream.Recv()
		if err != nil {
			return
		}
		if len(request.Stdin) > 0 {
			n.service.touch()
			_, _ = n.stdin.Write(request.Stdin)
		}
		switch {
		case request.Resize != nil && n.onTerminal():
			_ = resize(n.stdin, *request.Resize)
		case request.CloseStdin && n.onTerminal():
			const endOfFile = 4
			_, _ = n.stdin.Write([]byte{endOfFile})
		case request.CloseStdin:
			closeAll(n.stdin)
		}
	}
}

// pump sends what the program writes until the file's deadline, and then what is left in it.
func (n *session) pump(file *os.File, message func([]byte) *rpc.ExecResponse) {
	buffer := make([]byte, chunkSize)
	send := func(count int) bool {
		n.service.touch()
		n.sending.Lock()
		defer n.sending.Unlock()
		return n.stream.Send(message(buffer[:count])) == nil
	}
	for {
		count, err := file.Read(buffer)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			break
		}
		if err != nil || !send(count) {
			return
		}
	}
	raw, err := file.SyscallConn()
	if err != nil {
		return
	}
	// The descriptor does not block, and Control ignores the deadline.
	_ = raw.Control(func(fd uintptr) {
		for left := maxPipeSize; left > 0; {
			count, _ := syscall.Read(int(fd), buffer)
			if count <= 0 || !send(count) {
				return
			}
			left -= count
		}
	})
}

// closeAll closes pipes and terminals, which may be nil or closed already.
func closeAll(files ...*os.File) {
	for _, file := range files {
		_ = file.Close()
	}
}
