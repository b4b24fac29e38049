// Package memory gives a resting process's garbage back to the system, which Go
// alone would keep resident for minutes.
//
// It leaves the collector's pace alone. More room between collections saves a few
// percent of the cores, but scatters what survives over pages that then stay in use.
package memory

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"strings"
	"time"
)

const (
	interval = time.Second
	// The process is at rest when it has allocated less than restingBytes in each of restingTicks intervals.
	restingBytes = 512 << 10
	restingTicks = 2
	// worthReleasing is the least garbage that pays for a collection at rest.
	worthReleasing = 8 << 20
	// releaseAgain is the tick at rest of a second collection, for what has aged out of caches since the first.
	releaseAgain = 8
)

// SampleSparsely has heap profiles take an eighth of Go's samples, unless GODEBUG has set their rate.
// Go keeps every stack that it has ever sampled, and a request's are many and deep.
func SampleSparsely() {
	if !strings.Contains(os.Getenv("GODEBUG"), "memprofilerate=") {
		runtime.MemProfileRate *= 8
	}
}

// ReleaseAtRest collects whenever the process has come to rest, until ctx ends.
func ReleaseAtRest(ctx context.Context) {
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/heap/allocs:bytes"}}
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	var (
		allocated, allocatedAtRelease uint64
		resting                       int
		released                      bool
	)
	for {
		metrics.Read(samples)
		live, before := samples[0].Value.Uint64(), allocated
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
