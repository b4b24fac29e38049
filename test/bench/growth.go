package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

const (
	// denseSize is the number of workspaces from which each must cost 10 KB or less. Below it, fixed costs still show.
	denseSize = 100_000
	// latencySamples is enough for a steady median of a fraction of a millisecond.
	latencySamples = 2000
)

// milestone is Arbor's state at one number of workspaces.
type milestone struct {
	footprint
	size      int
	getMillis float64
}

// grown is a server, and the parent that it has last been given children below.
type grown struct {
	*arbor
	parentName string
	children   int
}

func reportGrowth(ctx context.Context, b *bench, a *arbor, base yardsticks) error {
	small := grown{parentName: stepParent(b.sizes[0]), children: b.sizes[0]}
	var err error
	if small.arbor, err = b.startArbor(); err != nil {
		return err
	}
	defer small.Kill()
	if _, err := createWorkspaces(ctx, b, small.arbor, small.parentName, small.children); err != nil {
		return err
	}
	empty, err := restingFootprint(ctx, a)
	if err != nil {
		return err
	}
	var (
		milestones  []milestone
		large       grown
		size        int
		firstSeries float64
	)
	for i, next := range b.sizes {
		large, size = grown{arbor: a, parentName: stepParent(next), children: next - size}, next
		now, err := reportStep(ctx, b, large, size, empty, base)
		if err != nil {
			return err
		}
		millis, err := getMillis(ctx, b, large, small)
		if err != nil {
			return err
		}
		series, err := a.monitor().series(ctx)
		if err != nil {
			return err
		}
		milestones = append(milestones, milestone{footprint: now, size: size, getMillis: millis[0]})
		if i == 0 {
			firstSeries = series
			continue
		}
		b.report(row{name: b.against(size, "a get"), unit: unitMillis, arbor: millis[0], baseline: millis[1], target: atMost(1.2)})
		b.report(row{name: b.against(size, "metric series"), arbor: series, baseline: firstSeries, target: atMost(1)})
	}
	stored, err := a.monitor().metric(ctx, "arbor_storage_used_bytes")
	if err != nil {
		return err
	}
	b.report(row{name: "etcd's data and history for each workspace", unit: unitKB, arbor: stored / float64(size) / kilobyte})
	if err := compareCreation(ctx, b, b.against(size, "workspaces created"), large, small); err != nil || b.plot == "" {
		return err
	}
	return os.WriteFile(b.plot, plotGrowth(milestones), 0o644)
}

func (b *bench) against(size int, name string) string {
	return fmt.Sprintf("at %d: %s, against %d", size, name, b.sizes[0])
}

// reportStep adds the children that bring a server to a size.
func reportStep(ctx context.Context, b *bench, g grown, size int, empty footprint, base yardsticks) (footprint, error) {
	at := func(name string) string { return fmt.Sprintf("at %d: %s", size, name) }
	err := b.profiled(ctx, g.arbor, fmt.Sprintf("workspaces up to %d", size), func() error {
		rate, err := createWorkspaces(ctx, b, g.arbor, g.parentName, g.children)
		if err == nil {
			b.report(row{name: at("workspaces created"), unit: unitRate, arbor: rate, baseline: base.createRate, target: atLeast(0.1)})
		}
		return err
	})
	if err != nil {
		return footprint{}, err
	}
	now, err := restingFootprint(ctx, g.arbor)
	if err != nil {
		return footprint{}, err
	}
	memoryTarget := under(20)
	if size >= denseSize {
		memoryTarget = atMost(10)
	}
	b.report(row{name: at("memory"), unit: unitMB, arbor: now.bytes / megabyte})
	b.report(row{name: at("memory for each idle workspace"), unit: unitKB, arbor: (now.bytes - empty.bytes) / float64(size) / kilobyte, target: memoryTarget})
	b.report(row{name: at("goroutines for all workspaces together"), arbor: now.goroutines - empty.goroutines, target: atMost(goroutineNoise)})
	return now, nil
}

// getMillis is the median time of one client's gets on each server, spread over some of its parent's children.
func getMillis(ctx context.Context, b *bench, servers ...grown) ([]float64, error) {
	var gets []operation
	for _, g := range servers {
		p, err := openParent(ctx, g.arbor, "root:"+g.parentName, tenant(0))
		if err != nil {
			return nil, err
		}
		defer p.close()
		random := rand.New(rand.NewPCG(1, 1))
		gets = append(gets, func(ctx context.Context, _ int) error {
			// These are the children that client 0 has created, and so may enter.
			child := random.IntN((min(g.children, b.spread)+b.clients-1)/b.clients) * b.clients
			configMaps, err := p.placeIn(0, fmt.Sprintf("%s:w%d", p.path, child)).configMaps()
			if err == nil {
				_, err = configMaps.Get(ctx, "kube-root-ca.crt", metav1.GetOptions{})
			}
			return err
		})
	}
	many := *b
	many.samples = latencySamples
	return many.medianMillis(ctx, gets...)
}

func compareCreation(ctx context.Context, b *bench, name string, large, small grown) error {
	var creates []operation
	for _, g := range []grown{large, small} {
		p, err := openParent(ctx, g.arbor, "root:"+g.parentName, b.tenants()...)
		if err != nil {
			return err
		}
		defer p.close()
		created := make([]int, b.clients)
		creates = append(creates, func(ctx context.Context, client int) error {
			created[client]++
			_, err := p.createChild(ctx, client, fmt.Sprintf("more-%d-%d", client, created[client]))
			return err
		})
	}
	// Few rounds, so that the small server stays small.
	brief := *b
	brief.rounds = min(b.rounds, 3)
	rates, err := brief.steadyRates(ctx, creates...)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	b.report(row{name: name, unit: unitRate, arbor: rates[0], baseline: rates[1], target: atLeast(0.8)})
	return b.profiledRound(ctx, large.arbor, name, creates[0])
}
