// Package memory makes the process's memory follow its activity. Go's defaults
// suit a small heap badly both ways: under load it is collected many times a
// second, and at rest its garbage stays resident for minutes.
package memory

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	interval = time.Second
	// headroom is the least that the heap may grow between collections.
	headroom = 64 << 20
	// The process is at rest when it has allocated less than restingBytes in each of restingTicks intervals.
	restingBytes = 512 << 10
	restingTicks = 2
	// worthReleasing is the least garbage that pays for a collection at rest.
	worthReleasing = 8 << 20
	// releaseAgain is the tick at rest of a second collection, for what has aged out of caches since the first.
	releaseAgain = 8
)

// Tune adjusts the garbage collector until ctx ends. It leaves a process alone
// whose operator has set GOGC.
func Tune(ctx context.Context) {
	if os.Getenv("GOGC") != "" {
		return
	}
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/heap/allocs:bytes"}}
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	var (
		allocated, allocatedAtRelease uint64
		percent, resting              int
		released                      bool
	)
	for {
		metrics.Read(samples)
		live, before := max(samples[0].Value.Uint64(), headroom/4), allocated
		if wanted := int(max(100, 100*headroom/live)); wanted != percent {
			percent = wanted
			debug.SetGCPercent(percent)
		}
		if allocated, resting = samples[1].Value.Uint64(), resting+1; allocated-before > restingBytes {
			resting, released = 0, false
		}
		if (resting >= restingTicks && allocated-allocatedAtRelease > max(worthReleasing, live/4)) || (resting == releaseAgain && released) {
			debug.FreeOSMemory()
			allocatedAtRelease, released = allocated, true
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}
