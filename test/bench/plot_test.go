package main

import (
	"slices"
	"testing"
)

func TestTicksAreRoundAndCoverTheData(t *testing.T) {
	for most, want := range map[float64][]float64{
		100_000: {0, 20_000, 40_000, 60_000, 80_000, 100_000},
		510:     {0, 200, 400, 600},
		1.7:     {0, 0.5, 1, 1.5, 2},
	} {
		if got := ticks(most); !slices.Equal(got, want) {
			t.Errorf("ticks(%g) = %v, want %v", most, got, want)
		}
	}
}
