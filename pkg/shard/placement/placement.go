// Package placement chooses the shard for a new workspace.
package placement

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"strings"
	"sync"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"

	"arbor.dev/arbor/pkg/shard"
	"arbor.dev/arbor/pkg/shard/peer"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

// Candidate is a shard as placement sees it.
type Candidate struct {
	Name     string
	Labels   labels.Set
	Up       bool
	Cordoned bool
	// Workspaces is the load, and Capacity its limit.
	Workspaces, Capacity int
}

// Choose returns the least loaded shard that fits, the first among equals. Its
// error says what is wrong with each that matches.
func Choose(candidates []Candidate, selector labels.Selector) (string, error) {
	var (
		best    *Candidate
		reasons []string
	)
	for i := range candidates {
		switch c := &candidates[i]; {
		case !selector.Matches(c.Labels):
		case c.Cordoned:
			reasons = append(reasons, c.Name+" is cordoned")
		case !c.Up:
			reasons = append(reasons, c.Name+" is down")
		case c.Workspaces >= c.Capacity:
			reasons = append(reasons, c.Name+" is full")
		case best == nil || c.Workspaces < best.Workspaces:
			best = c
		}
	}
	switch {
	case best != nil:
		return best.Name, nil
	case len(reasons) == 0:
		return "", fmt.Errorf("no shard matches the selector %q", selector)
	default:
		return "", errors.New("no shard can take the workspace: " + strings.Join(reasons, ", "))
	}
}

// memory is how long a placement counts before the shard's own number is believed.
const memory = 2 * time.Second

// Placer places by what the heartbeats say.
type Placer struct {
	Fleet *shard.Fleet
	Peers *peer.Set

	mu sync.Mutex
	// expected is each shard's load with the placements that it may not report yet.
	// Without it a burst would go to one shard, and past its capacity.
	expected map[string]expectation
}

type expectation struct {
	workspaces int
	until      time.Time
}

// Place implements workspace.Placer.
func (p *Placer) Place(ctx context.Context, location *tenancyv1alpha1.WorkspaceLocation) (string, error) {
	selector := labels.Everything()
	if location != nil && location.Selector != nil {
		var err error
		if selector, err = metav1.LabelSelectorAsSelector(location.Selector); err != nil {
			return "", err
		}
	}
	shards, err := p.Fleet.Shards(ctx)
	if err != nil {
		return "", apierrors.NewInternalError(err)
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	maps.DeleteFunc(p.expected, func(_ string, e expectation) bool { return now.After(e.until) })
	candidates, load := make([]Candidate, len(shards)), make(map[string]int, len(shards))
	for i, s := range shards {
		status, capacity := p.Peers.Status(s.Name), s.Status.Capacity[corev1alpha1.ShardCapacityWorkspaces]
		load[s.Name] = max(status.Workspaces, p.expected[s.Name].workspaces)
		candidates[i] = Candidate{Name: s.Name, Labels: s.Labels, Up: status.Up, Cordoned: s.Cordoned(), Workspaces: load[s.Name], Capacity: int(capacity.Value())}
	}
	chosen, err := Choose(candidates, selector)
	if err != nil {
		return "", err
	}
	e, known := p.expected[chosen]
	if !known {
		e.until = now.Add(memory)
	}
	if e.workspaces = load[chosen] + 1; p.expected == nil {
		p.expected = map[string]expectation{}
	}
	p.expected[chosen] = e
	return chosen, nil
}
