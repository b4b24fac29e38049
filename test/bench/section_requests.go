package main

import "context"

var requestsSection = section{
	name: "requests",
	method: `ConfigMaps of 1 KB, through client-go as protobuf. Arbor's clients are ordinary users under RBAC, spread over
workspaces; the baseline's are in system:masters, spread over as many namespaces. Each client lists one namespace.`,
	run: runRequests,
}

func runRequests(ctx context.Context, b *bench) error {
	a, err := b.startArbor()
	if err != nil {
		return err
	}
	k, err := b.startBaseline()
	if err != nil {
		return err
	}
	workspaces, err := b.arborPlaces(ctx, a)
	if err != nil {
		return err
	}
	namespaces, err := b.baselinePlaces(ctx, k)
	if err != nil {
		return err
	}
	var loads []configMapLoad
	for _, all := range []places{workspaces, namespaces} {
		load, err := b.newConfigMapLoad(ctx, all)
		if err != nil {
			return err
		}
		if err := b.fillLists(ctx, load, all); err != nil {
			return err
		}
		loads = append(loads, load)
	}
	onArbor, onBaseline := loads[0], loads[1]

	for _, r := range []struct {
		name                string
		target              *target
		onArbor, onBaseline operation
	}{
		{"ConfigMap creates", atLeast(1.5), onArbor.create, onBaseline.create},
		{"ConfigMap gets", atLeast(1.5), onArbor.get, onBaseline.get},
		{"ConfigMap updates", atLeast(1.5), onArbor.update, onBaseline.update},
		{"ConfigMap lists of 100", atLeast(1.5), onArbor.list, onBaseline.list},
		{"the same, each after an update", nil, onArbor.listChanged, onBaseline.listChanged},
	} {
		if err := b.compareRates(ctx, a, r.name, r.target, r.onArbor, r.onBaseline); err != nil {
			return err
		}
	}
	return nil
}
