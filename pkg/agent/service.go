package agent

import (
	"context"
	"os"
	"path/filepath"
	"runtime/debug"
	"strconv"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"arbor.dev/arbor/pkg/agent/rpc"
)

type service struct {
	settings *Settings
	reaper   *reaper
	started  time.Time
	// lastExec is when a session last started, ended or carried data.
	lastExec atomic.Pointer[time.Time]
}

func version() string {
	if build, ok := debug.ReadBuildInfo(); ok {
		return build.Main.Version
	}
	return "unknown"
}

func (s *service) Info(context.Context, *rpc.InfoRequest) (*rpc.Info, error) {
	return &rpc.Info{CanonicalID: s.settings.CanonicalID, Version: version(), PID: os.Getpid(), Started: s.started}, nil
}

func (s *service) touch() { s.lastExec.Store(new(time.Now())) }

func (s *service) LastActivity(ctx context.Context, request *rpc.ActivityRequest) (*rpc.Activity, error) {
	last := terminalActivity(s.settings.TerminalDir)
	if at := s.lastExec.Load(); at != nil {
		last = later(last, *at)
	}
	if request.HTTPGet != nil {
		at, err := httpActivity(ctx, request.HTTPGet)
		if err != nil {
			return nil, status.Error(codes.FailedPrecondition, err.Error())
		}
		last = later(last, at)
	}
	return &rpc.Activity{Last: last}, nil
}

// terminalActivity sees the terminals that the agent did not open, such as those of
// sshd and `kubectl exec`. The kernel stamps a terminal when it shows something.
func terminalActivity(dir string) (last time.Time) {
	entries, _ := os.ReadDir(dir) // A container without the directory has no terminals.
	for _, entry := range entries {
		if _, err := strconv.Atoi(entry.Name()); err != nil {
			continue
		}
		if info, err := os.Stat(filepath.Join(dir, entry.Name())); err == nil {
			last = later(last, info.ModTime())
		}
	}
	return last
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
