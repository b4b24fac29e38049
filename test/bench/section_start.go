package main

import "context"

var startSection = section{
	name: "start",
	method: `A first start runs from an empty directory until /readyz answers 200. The baseline is etcd and kube-apiserver together.
` + memoryMethod,
	run: runStart,
}

func runStart(ctx context.Context, b *bench) error {
	var arborMillis, baselineMillis []float64
	var arborMemory, baselineMemory float64
	for round := range b.rounds {
		last := round == b.rounds-1

		a, err := b.startArbor()
		if err == nil && last {
			arborMemory, err = restingMemory(ctx, a.monitor())
		}
		if err != nil {
			return err
		}
		a.Kill()
		arborMillis = append(arborMillis, a.startMillis)

		k, err := b.startBaseline()
		if err == nil && last {
			baselineMemory, err = restingMemory(ctx, k.monitors()...)
		}
		if err != nil {
			return err
		}
		k.kill()
		baselineMillis = append(baselineMillis, k.startMillis)
	}
	b.report(row{name: "first start to ready", unit: unitMillis, arbor: median(arborMillis), baseline: median(baselineMillis), target: atMost(0.5)})
	b.report(row{name: "idle memory", unit: unitMB, arbor: arborMemory / megabyte, baseline: baselineMemory / megabyte, target: atMost(0.25)})
	return nil
}
