package main

import (
	"context"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sync/errgroup"
)

// profiled runs work. With -profile-dir it also saves Arbor's CPU profile of work's first round, and its heap
// afterwards, as <name>.cpu.pprof and <name>.heap.pprof.
func (b *bench) profiled(ctx context.Context, a *arbor, name string, work func() error) error {
	if b.profileDir == "" {
		return work()
	}
	if err := os.MkdirAll(b.profileDir, 0o755); err != nil {
		return err
	}
	stem := strings.ToLower(strings.ReplaceAll(name, " ", "-"))
	save := func(kind, path string) error {
		profile, err := a.monitor().get(ctx, path)
		if err != nil {
			return err
		}
		return os.WriteFile(filepath.Join(b.profileDir, stem+"."+kind+".pprof"), profile, 0o644)
	}
	var group errgroup.Group
	group.Go(work)
	group.Go(func() error {
		return save("cpu", fmt.Sprintf("/debug/pprof/profile?seconds=%.0f", math.Ceil(b.round.Seconds())))
	})
	if err := group.Wait(); err != nil {
		return err
	}
	return save("heap", "/debug/pprof/heap?gc=1")
}
