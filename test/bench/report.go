package main

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"
)

// row is one line of the report.
type row struct {
	name  string
	unit  string
	arbor float64
	// baseline is 0 in a row that only Arbor has.
	baseline float64
	// target bounds arbor/baseline, or arbor itself in a row without a baseline. A row without one is for information.
	target *target
}

type target struct {
	relation string
	limit    float64
	holds    func(value float64) bool
}

func atLeast(limit float64) *target {
	return &target{">=", limit, func(value float64) bool { return value >= limit }}
}

func atMost(limit float64) *target {
	return &target{"<=", limit, func(value float64) bool { return value <= limit }}
}

func under(limit float64) *target {
	return &target{"<", limit, func(value float64) bool { return value < limit }}
}

func (r row) missed() bool {
	value := r.arbor
	if r.baseline != 0 {
		value /= r.baseline
	}
	return r.target != nil && !r.target.holds(value)
}

const rowFormat = "%-54s %13s %13s %7s %11s  %s\n"

func printHeader() {
	fmt.Printf(rowFormat, "", "Arbor", "baseline", "ratio", "target", "verdict")
}

func (r row) String() string {
	baseline, ratio, goal, goalUnit, verdict := "", "", "", r.unit, "info"
	if r.baseline != 0 {
		baseline, ratio, goalUnit = figure(r.baseline)+r.unit, fmt.Sprintf("%.2fx", r.arbor/r.baseline), "x"
	}
	if r.target != nil {
		goal, verdict = fmt.Sprintf("%s %g%s", r.target.relation, r.target.limit, goalUnit), "ok"
	}
	if r.missed() {
		verdict = "MISSED"
	}
	return fmt.Sprintf(rowFormat, r.name, figure(r.arbor)+r.unit, baseline, ratio, goal, verdict)
}

// figure keeps about three digits, which is more than a run repeats.
func figure(value float64) string {
	decimals := 2
	switch size := math.Abs(value); {
	case size >= 100 || value == math.Trunc(value):
		decimals = 0
	case size >= 10:
		decimals = 1
	}
	return strconv.FormatFloat(value, 'f', decimals, 64)
}

// report prints a row at once, so that a long run shows its progress.
func (b *bench) report(r row) {
	fmt.Print(r)
	if r.missed() {
		b.misses = append(b.misses, fmt.Errorf("missed the target for %q", r.name))
	}
}

// Units as the report prints them. A KB is 1,000 bytes.
const (
	unitRate   = "/s"
	unitMillis = " ms"
	unitKB     = " KB"
	unitMB     = " MB"

	kilobyte = 1e3
	megabyte = 1e6
)

func millisSince(start time.Time) float64 {
	return time.Since(start).Seconds() * 1000
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

func p99(values []float64) float64 {
	return slices.Sorted(slices.Values(values))[(len(values)-1)*99/100]
}
