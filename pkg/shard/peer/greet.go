package peer

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
)

const greetInterval = 25 * time.Millisecond

// greeting asks a shard whether it reaches the caller.
var greeting = Method[struct{}, bool]{Name: "greet"}

func (s *Set) answerGreeting(ctx context.Context, caller string, _ struct{}) (bool, error) {
	// The status may date from before the caller's restart, so it is not enough.
	_, err := s.CountWorkspaces(ctx, caller)
	p := s.Get(caller)
	if err != nil || p == nil || !p.Status().Up {
		return false, nil
	}
	// It may have restarted between two heartbeats.
	p.mu.Lock()
	defer p.mu.Unlock()
	p.wakeWatchers()
	return true, nil
}

// Greet waits until this shard and each peer that runs reach each other. If ctx
// ends first, the error names the peers that do not.
func (s *Set) Greet(ctx context.Context) error {
	peers := s.All()
	failures := make([]error, len(peers))
	var greetings sync.WaitGroup
	for i, p := range peers {
		greetings.Go(func() { failures[i] = s.greet(ctx, p.Name) })
	}
	greetings.Wait()
	return errors.Join(failures...)
}

func (s *Set) greet(ctx context.Context, name string) error {
	for p := s.Get(name); p != nil; p = s.Get(name) {
		// A peer that refuses this shard runs, and has yet to hear of it.
		if status := p.Status(); status.Err != nil && !apierrors.IsUnauthorized(status.Err) {
			return nil
		} else if status.Up {
			if reached, _ := greeting.Call(ctx, s, name, struct{}{}); reached {
				return nil
			}
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("shard %s does not reach this one", name)
		case <-time.After(greetInterval):
		}
	}
	return nil
}
