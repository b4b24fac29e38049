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
	size                            int
	creationRate, getMillis, series float64
}

func reportGrowth(ctx context.Context, b *bench, a *arbor, base yardsticks) error {
	empty, err := restingFootprint(ctx, a)
	if err != nil {
		return err
	}
	var milestones []milestone
	previous := 0
	for i, size := range b.sizes {
		now, err := growTo(ctx, b, a, size, size-previous)
		if err != nil {
			return err
		}
		previous, milestones = size, append(milestones, now)
		first := milestones[0]
		memoryTarget := under(20)
		if size >= denseSize {
			memoryTarget = atMost(10)
		}
		at := func(name string) string { return fmt.Sprintf("at %d: %s", size, name) }
		b.report(row{name: at("workspaces created"), unit: unitRate, arbor: now.creationRate, baseline: base.createRate, target: atLeast(0.1)})
		b.report(row{name: at("memory"), unit: unitMB, arbor: now.bytes / megabyte})
		b.report(row{name: at("memory for each idle workspace"), unit: unitKB, arbor: (now.bytes - empty.bytes) / float64(size) / kilobyte, target: memoryTarget})
		b.report(row{name: at("goroutines for all workspaces together"), arbor: now.goroutines - empty.goroutines, target: atMost(goroutineNoise)})
		if i == 0 {
			b.report(row{name: at("a get in a recent workspace"), unit: unitMillis, arbor: now.getMillis})
			continue
		}
		against := fmt.Sprintf(", against %d", b.sizes[0])
		b.report(row{name: at("a get" + against), unit: unitMillis, arbor: now.getMillis, baseline: first.getMillis, target: atMost(1.2)})
		b.report(row{name: at("workspaces created" + against), unit: unitRate, arbor: now.creationRate, baseline: first.creationRate, target: atLeast(0.8)})
		b.report(row{name: at("metric series" + against), arbor: now.series, baseline: first.series, target: atMost(1)})
	}
	stored, err := a.monitor().metric(ctx, "etcd_mvcc_db_total_size_in_use_in_bytes")
	if err != nil {
		return err
	}
	b.report(row{name: "etcd's data and history for each workspace", unit: unitKB, arbor: stored / float64(previous) / kilobyte})
	if b.plot == "" {
		return nil
	}
	return os.WriteFile(b.plot, plotGrowth(milestones), 0o644)
}

func growTo(ctx context.Context, b *bench, a *arbor, size, added int) (m milestone, err error) {
	m.size = size
	err = b.profiled(ctx, a, fmt.Sprintf("workspaces up to %d", size), func() (err error) {
		m.creationRate, err = createWorkspaces(ctx, b, a, stepParent(size), added)
		return err
	})
	if err != nil {
		return m, err
	}
	if m.footprint, err = restingFootprint(ctx, a); err != nil {
		return m, err
	}
	if m.getMillis, err = getMillis(ctx, b, a, "root:"+stepParent(size), min(added, b.spread)); err != nil {
		return m, err
	}
	m.series, err = a.monitor().series(ctx)
	return m, err
}

// getMillis is the median time of one client's gets, spread over some of a parent's children.
func getMillis(ctx context.Context, b *bench, a *arbor, parentPath string, children int) (float64, error) {
	p, err := openParent(ctx, a, parentPath, tenant(0))
	if err != nil {
		return 0, err
	}
	defer p.close()
	random := rand.New(rand.NewPCG(1, 1))
	millis, err := b.timeEach(ctx, latencySamples, func(ctx context.Context, _ int) error {
		// These are the children that client 0 has created, and so may enter.
		child := random.IntN((children+b.clients-1)/b.clients) * b.clients
		configMaps, err := p.placeIn(0, fmt.Sprintf("%s:w%d", parentPath, child)).configMaps()
		if err == nil {
			_, err = configMaps.Get(ctx, "kube-root-ca.crt", metav1.GetOptions{})
		}
		return err
	})
	if err != nil {
		return 0, err
	}
	return median(millis), nil
}
