package main

import (
	"context"
	"fmt"
	"math"
	"os"
	"strconv"
	"strings"
	"time"
)

const memoryMethod = `Memory is RssAnon at rest: with no load, each process is made to collect garbage once a second, as Go does by itself
every two minutes, until the figure has fallen by less than 1% in three seconds.`

// watchHistory is how long the server keeps its latest writes for watches. A footprint is taken after that.
const watchHistory = 5 * time.Second

// restingMemory returns the bytes of anonymous resident memory of the processes together, as memoryMethod describes.
func restingMemory(ctx context.Context, monitors ...monitor) (float64, error) {
	const window, maxSamples = 3, 60
	var samples []float64
	for range maxSamples {
		for _, m := range monitors {
			if _, err := m.get(ctx, "/debug/pprof/heap?gc=1"); err != nil {
				return 0, err
			}
		}
		// The runtime hands freed pages back in the background.
		time.Sleep(time.Second)
		var total float64
		for _, m := range monitors {
			bytes, err := m.anonymousMemory()
			if err != nil {
				return 0, err
			}
			total += bytes
		}
		samples = append(samples, total)
		if n := len(samples); n > window && total > 0.99*samples[n-1-window] {
			return median(samples[n-window:]), nil
		}
	}
	return 0, fmt.Errorf("memory is still falling after %d seconds: %.0f", maxSamples, samples)
}

func (m monitor) anonymousMemory() (float64, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", m.pid))
	if err != nil {
		return 0, fmt.Errorf("measuring memory needs Linux's /proc: %w", err)
	}
	kibibytes, err := numberAfter(string(status), "RssAnon:")
	return kibibytes * 1024, err
}

// goroutines returns the lowest of a few readings, since periodic work comes and goes.
func (m monitor) goroutines(ctx context.Context) (float64, error) {
	lowest := math.Inf(1)
	for range 3 {
		metrics, err := m.get(ctx, "/metrics")
		if err != nil {
			return 0, err
		}
		count, err := numberAfter(string(metrics), "go_goroutines")
		if err != nil {
			return 0, err
		}
		lowest = min(lowest, count)
	}
	return lowest, nil
}

// numberAfter returns the second field of the line whose first is key.
func numberAfter(text, key string) (float64, error) {
	for line := range strings.Lines(text) {
		if fields := strings.Fields(line); len(fields) > 1 && fields[0] == key {
			return strconv.ParseFloat(fields[1], 64)
		}
	}
	return 0, fmt.Errorf("no line starts with %s", key)
}

// series counts the lines of /metrics that are no comments.
func (m monitor) series(ctx context.Context) (float64, error) {
	metrics, err := m.get(ctx, "/metrics")
	return float64(strings.Count(string(metrics), "\n") - strings.Count("\n"+string(metrics), "\n#")), err
}

// metric reads a series that has no labels.
func (m monitor) metric(ctx context.Context, name string) (float64, error) {
	metrics, err := m.get(ctx, "/metrics")
	if err != nil {
		return 0, err
	}
	return numberAfter(string(metrics), name)
}
