package main

import (
	"context"
	"fmt"
	"slices"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

var shardsSection = section{
	name: "shards",
	method: `Two shards: the root shard takes no workspaces, and a second holds them all. The baseline of a forwarded get is the same
get sent straight to the second. Every workspace that is added is read once through the root shard, whose memory is
then held against its own at the first size. Only the first two sizes are used.
` + memoryMethod,
	run: runShards,
}

// memoryNoise is how far a resting shard's memory may drift, with its bounded cache of other shards' addresses.
const memoryNoise = 1.15

func runShards(ctx context.Context, b *bench) error {
	front, err := b.startArbor("--shard-max-workspaces=0")
	if err != nil {
		return err
	}
	dir, err := b.tempDir()
	if err != nil {
		return err
	}
	joined, err := front.NewShard("holder", dir, b.tenants())
	if err != nil {
		return err
	}
	b.processes = append(b.processes, &joined.Process)
	if err := joined.Start(); err != nil {
		return err
	}
	holder := &arbor{Arbor: joined}
	if err := reportForwarding(ctx, b, front, holder); err != nil {
		return err
	}

	var first float64
	previous := 0
	for i, size := range b.sizes[:min(2, len(b.sizes))] {
		if err := addAndVisit(ctx, b, front, stepParent(size), size-previous); err != nil {
			return err
		}
		previous = size
		bytes, err := restingMemory(ctx, front.monitor())
		if err != nil {
			return err
		}
		r := row{name: fmt.Sprintf("a shard's memory while another holds %d", size), unit: unitMB, arbor: bytes / megabyte}
		if i == 0 {
			first = r.arbor
		} else {
			r.baseline, r.target = first, atMost(memoryNoise)
		}
		b.report(r)
	}
	return nil
}

func reportForwarding(ctx context.Context, b *bench, front, holder *arbor) error {
	direct, err := b.arborPlaces(ctx, holder)
	if err != nil {
		return err
	}
	forwarded := make(places, len(direct))
	for client := range direct {
		for _, p := range direct[client] {
			config := *p.config
			config.Host = front.URL + config.Host[len(holder.URL):]
			p.config = &config
			forwarded[client] = append(forwarded[client], p)
		}
	}
	directLoad, err := b.newConfigMapLoad(ctx, direct)
	if err != nil {
		return err
	}
	forwardedLoad := make(configMapLoad, b.clients)
	for client := range forwardedLoad {
		forwardedLoad[client] = &configMapClient{places: slices.Clone(directLoad[client].places)}
		for i, p := range forwarded[client] {
			if forwardedLoad[client].places[i].configMaps, err = p.configMaps(); err != nil {
				return err
			}
		}
	}

	rates, err := b.medianRates(ctx, forwardedLoad.get, directLoad.get)
	if err != nil {
		return err
	}
	millis, err := b.medianMillis(ctx, forwardedLoad.get, directLoad.get)
	if err != nil {
		return err
	}
	b.report(row{name: "a forwarded get", unit: unitMillis, arbor: millis[0], baseline: millis[1], target: atMost(2.5)})
	b.report(row{name: "forwarded gets", unit: unitRate, arbor: rates[0], baseline: rates[1]})
	return nil
}

// addAndVisit makes n workspaces below a new parent, and sends one request to each.
func addAndVisit(ctx context.Context, b *bench, through *arbor, parentName string, n int) error {
	p, err := b.newParent(ctx, through, parentName)
	if err != nil {
		return err
	}
	defer p.close()
	return b.share(ctx, n, func(ctx context.Context, client, item int) error {
		path, err := p.createChild(ctx, client, fmt.Sprintf("w%d", item))
		if err != nil {
			return err
		}
		configMaps, err := p.placeIn(client, path).configMaps()
		if err == nil {
			_, err = configMaps.List(ctx, metav1.ListOptions{})
		}
		return err
	})
}
