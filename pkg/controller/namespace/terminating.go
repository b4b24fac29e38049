package namespace

import (
	"context"
	"sync"

	"arbor.dev/arbor/pkg/keyspace"
)

// terminating is the set of namespaces whose content is followed, each with the
// means to stop its sweep.
type terminating struct {
	mu     sync.Mutex
	sweeps map[keyspace.Ref]context.CancelFunc
}

func (t *terminating) follow(ref keyspace.Ref, stop context.CancelFunc) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.sweeps == nil {
		t.sweeps = map[keyspace.Ref]context.CancelFunc{}
	}
	t.sweeps[ref] = stop
}

func (t *terminating) has(ref keyspace.Ref) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.sweeps[ref] != nil
}

// forget also stops a sweep that is under way. Someone can force a namespace to
// go and make a new one of its name, whose content that sweep must not take.
func (t *terminating) forget(ref keyspace.Ref) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if stop := t.sweeps[ref]; stop != nil {
		stop()
		delete(t.sweeps, ref)
	}
}

func (t *terminating) clear() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.sweeps = nil
}
