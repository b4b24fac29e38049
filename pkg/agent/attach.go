package agent

import (
	"context"
	"errors"
	"io"
	"os"
	"os/signal"
	"sync"
	"syscall"

	"golang.org/x/term"

	"arbor.dev/arbor/pkg/agent/rpc"
)

// attach runs a command through an agent, on this process's own streams, and returns its exit code.
func attach(ctx context.Context, client *rpc.Client, command []string, terminal bool) (code int, err error) {
	start := &rpc.Start{Command: command}
	if terminal {
		start.Terminal = &rpc.Terminal{Type: os.Getenv("TERM"), Size: ownSize()}
	}
	session, err := client.Exec(ctx, start)
	// After io.EOF, it is Recv that has the reason.
	if err != nil && !errors.Is(err, io.EOF) {
		return 1, err
	}
	if stdin := int(os.Stdin.Fd()); terminal && term.IsTerminal(stdin) {
		state, rawErr := term.MakeRaw(stdin)
		if rawErr != nil {
			return 1, rawErr
		}
		defer func() { err = errors.Join(err, term.Restore(stdin, state)) }()
	}

	var sending sync.Mutex
	send := func(request *rpc.ExecRequest) bool {
		sending.Lock()
		defer sending.Unlock()
		return session.Send(request) == nil
	}
	go sendInput(send)
	if terminal {
		go sendSizes(send)
	}
	for {
		response, err := session.Recv()
		if err != nil {
			return 1, err
		}
		if response.ExitCode != nil {
			return *response.ExitCode, nil
		}
		output, data := os.Stdout, response.Stdout
		if len(response.Stderr) > 0 {
			output, data = os.Stderr, response.Stderr
		}
		if _, err := output.Write(data); err != nil {
			return 1, err
		}
	}
}

func sendInput(send func(*rpc.ExecRequest) bool) {
	buffer := make([]byte, chunkSize)
	for {
		count, err := os.Stdin.Read(buffer)
		if !send(&rpc.ExecRequest{Stdin: buffer[:count], CloseStdin: err != nil}) || err != nil {
			return
		}
	}
}

func sendSizes(send func(*rpc.ExecRequest) bool) {
	changes := make(chan os.Signal, 1)
	signal.Notify(changes, syscall.SIGWINCH)
	defer signal.Stop(changes)
	for send(&rpc.ExecRequest{Resize: new(ownSize())}) {
		<-changes
	}
}

func ownSize() rpc.Size {
	columns, rows, err := term.GetSize(int(os.Stdout.Fd()))
	if err != nil {
		return rpc.Size{Rows: 24, Columns: 80}
	}
	return rpc.Size{Rows: uint16(rows), Columns: uint16(columns)}
}
