package main

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// operation makes one request as a client. Calls for the same client never overlap. Any error ends the section, so a
// refusal is never counted as work.
type operation func(ctx context.Context, client int) error

// inParallel calls op once for each client, all at once.
func (b *bench) inParallel(ctx context.Context, op operation) error {
	group, ctx := errgroup.WithContext(ctx)
	for client := range b.clients {
		group.Go(func() error { return op(ctx, client) })
	}
	return group.Wait()
}

// share divides the items 0 to n-1 evenly among the clients, which work in parallel.
func (b *bench) share(ctx context.Context, n int, work func(ctx context.Context, client, item int) error) error {
	return b.inParallel(ctx, func(ctx context.Context, client int) error {
		for item := client; item < n; item += b.clients {
			if err := work(ctx, client, item); err != nil {
				return err
			}
		}
		return nil
	})
}

// rate returns how many operations a second the clients complete, each starting its next when its last is answered.
func (b *bench) rate(ctx context.Context, length time.Duration, op operation) (float64, error) {
	var done atomic.Int64
	began := time.Now()
	err := b.inParallel(ctx, func(ctx context.Context, client int) error {
		for {
			if err := op(ctx, client); err != nil {
				return err
			}
			done.Add(1)
			if time.Since(began) >= length {
				return nil
			}
		}
	})
	return float64(done.Load()) / time.Since(began).Seconds(), err
}

// medianRates returns the median rate of each operation. After a warm-up they take turns, so that a slow spell of the
// machine falls on all.
func (b *bench) medianRates(ctx context.Context, ops ...operation) ([]float64, error) {
	for _, op := range ops {
		if _, err := b.rate(ctx, b.round/4, op); err != nil {
			return nil, err
		}
	}
	return inTurns(b.rounds, ops, func(op operation) (float64, error) { return b.rate(ctx, b.round, op) })
}

// steadyRates returns the mean rate of each operation, for servers whose heaps differ much. A large heap takes seconds to
// grow to its working size, and a median would leave out its rare collections. The turns are short, or the server that
// waits would think itself at rest, and collect.
func (b *bench) steadyRates(ctx context.Context, ops ...operation) ([]float64, error) {
	const turnsInRound = 4
	turns, rates := turnsInRound*b.rounds, make([]float64, len(ops))
	for turn := range 2 * turns {
		for i, op := range ops {
			rate, err := b.rate(ctx, b.round/turnsInRound, op)
			if err != nil {
				return nil, err
			}
			if turn >= turns {
				rates[i] += rate / float64(turns)
			}
		}
	}
	return rates, nil
}

// medianMillis returns the median time of each operation for a single client. The operations take turns.
func (b *bench) medianMillis(ctx context.Context, ops ...operation) ([]float64, error) {
	return inTurns(b.samples, ops, func(op operation) (float64, error) {
		began := time.Now()
		err := op(ctx, 0)
		return millisSince(began), err
	})
}

func inTurns(turns int, ops []operation, measure func(operation) (float64, error)) ([]float64, error) {
	figures := make([][]float64, len(ops))
	for range turns {
		for i, op := range ops {
			figure, err := measure(op)
			if err != nil {
				return nil, err
			}
			figures[i] = append(figures[i], figure)
		}
	}
	medians := make([]float64, len(ops))
	for i := range ops {
		medians[i] = median(figures[i])
	}
	return medians, nil
}

// compareRates reports a row with the rates of the same operation on both sides.
func (b *bench) compareRates(ctx context.Context, a *arbor, name string, goal *target, onArbor, onBaseline operation) error {
	rates, err := b.medianRates(ctx, onArbor, onBaseline)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	b.report(row{name: name, unit: unitRate, arbor: rates[0], baseline: rates[1], target: goal})
	return b.profiledRound(ctx, a, name, onArbor)
}

// profiledRound runs one more round for the profiles, if they are asked for. It does not count.
func (b *bench) profiledRound(ctx context.Context, a *arbor, name string, op operation) error {
	if b.profileDir == "" {
		return nil
	}
	return b.profiled(ctx, a, name, func() error {
		_, err := b.rate(ctx, b.round, op)
		return err
	})
}

// timeEach returns the time of each of one client's operations.
func (b *bench) timeEach(ctx context.Context, count int, op operation) ([]float64, error) {
	millis := make([]float64, count)
	for i := range millis {
		began := time.Now()
		if err := op(ctx, 0); err != nil {
			return nil, err
		}
		millis[i] = millisSince(began)
	}
	return millis, nil
}
