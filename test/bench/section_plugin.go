package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"

	"arbor.dev/arbor/test/framework/launch"
)

var pluginSection = section{
	name:   "plugin",
	method: "The programs are as `make build` links them, without symbols. The baseline is `kubectl config current-context`.",
	run:    runPlugin,
}

func runPlugin(ctx context.Context, b *bench) error {
	plugin, err := launch.Find("kubectl-ws")
	if err != nil {
		return err
	}
	kubectl, err := launch.Find("kubectl")
	if err != nil {
		return err
	}
	info, err := os.Stat(plugin)
	if err != nil {
		return err
	}
	b.report(row{name: "size of kubectl-ws", unit: unitMB, arbor: float64(info.Size()) / megabyte, target: under(35)})

	a, err := b.startArbor()
	if err != nil {
		return err
	}
	home, err := b.tempDir()
	if err != nil {
		return err
	}
	command := func(program string, args ...string) operation {
		return func(ctx context.Context, _ int) error {
			cmd := exec.CommandContext(ctx, program, args...)
			cmd.Env = []string{"HOME=" + home, "KUBECONFIG=" + a.AdminKubeconfig()}
			if output, err := cmd.CombinedOutput(); err != nil {
				return fmt.Errorf("%s: %w: %s", cmd, err, output)
			}
			return nil
		}
	}
	millis, err := b.medianMillis(ctx, command(plugin, "."), command(kubectl, "config", "current-context"))
	if err != nil {
		return err
	}
	b.report(row{name: "kubectl-ws .", unit: unitMillis, arbor: millis[0], baseline: millis[1], target: atMost(1)})
	return nil
}
