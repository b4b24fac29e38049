package framework

import (
	"os"
	"sync"
	"testing"

	"arbor.dev/arbor/test/framework/launch"
)

type logWatch struct {
	test    testing.TB
	process *launch.Process
}

var logWatches sync.Map

// showLogOnFailure shows, once, what the process logs from now until the test fails.
func showLogOnFailure(t testing.TB, p *launch.Process) {
	key := logWatch{t, p}
	if _, watched := logWatches.LoadOrStore(key, struct{}{}); watched {
		return
	}
	var start int
	if info, err := os.Stat(p.LogFile); err == nil {
		start = int(info.Size())
	}
	t.Cleanup(func() {
		logWatches.Delete(key)
		if !t.Failed() {
			return
		}
		if log := p.Log(); len(log) > start {
			t.Logf("%s logged during this test:\n%s", p.Program, launch.Tail(log[start:]))
		}
	})
}

// own ties a process to a test.
func own(t testing.TB, p *launch.Process) {
	showLogOnFailure(t, p)
	t.Cleanup(p.Kill)
}
