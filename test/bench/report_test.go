package main

import (
	"math"
	"strings"
	"testing"
)

func TestVerdict(t *testing.T) {
	for _, tc := range []struct {
		row  row
		want string
	}{
		{row{name: "as fast", arbor: 100, baseline: 100, target: atLeast(1)}, "ok"},
		{row{name: "slower", arbor: 99, baseline: 100, target: atLeast(1)}, "MISSED"},
		{row{name: "ratio at the limit", arbor: 50, baseline: 2, target: atMost(25)}, "ok"},
		{row{name: "ratio past the limit", arbor: 13, baseline: 0.5, target: atMost(25)}, "MISSED"},
		{row{name: "figure under the limit", arbor: 19.9, target: under(20)}, "ok"},
		{row{name: "figure at the limit", arbor: 20, target: under(20)}, "MISSED"},
		{row{name: "no figure", arbor: math.NaN(), target: atMost(1)}, "MISSED"},
		{row{name: "no target", arbor: 1, baseline: 100}, "info"},
	} {
		if line := tc.row.String(); !strings.HasSuffix(line, "  "+tc.want+"\n") {
			t.Errorf("want the verdict %s in: %s", tc.want, line)
		}
		if got, want := tc.row.missed(), tc.want == "MISSED"; got != want {
			t.Errorf("%s: missed() = %t, want %t", tc.row.name, got, want)
		}
	}
}

func TestMedian(t *testing.T) {
	for want, values := range map[float64][]float64{7: {7}, 2: {9, 1, 2}, 2.5: {9, 3, 1, 2}} {
		if got := median(values); got != want {
			t.Errorf("median(%v) = %g, want %g", values, got, want)
		}
	}
}
