package server

import (
	"context"

	"k8s.io/component-base/metrics"
	"k8s.io/component-base/metrics/legacyregistry"
)

var (
	workspacesMetric = metrics.NewDesc("arbor_workspaces", "Workspaces on this shard.", nil, nil, metrics.ALPHA, "")
	capacityMetric   = metrics.NewDesc("arbor_workspaces_capacity", "Workspaces at which this shard is full.", nil, nil, metrics.ALPHA, "")
	shardUpMetric    = metrics.NewDesc("arbor_shard_up", "Whether another shard answers this one's heartbeats.", []string{"shard"}, nil, metrics.ALPHA, "")
)

type shardCollector struct {
	metrics.BaseStableCollector
	*assembly
}

func (a *assembly) installMetrics(context.Context) error {
	return legacyregistry.CustomRegister(&shardCollector{assembly: a})
}

func (c *shardCollector) DescribeWithStability(out chan<- *metrics.Desc) {
	out <- workspacesMetric
	out <- capacityMetric
	out <- shardUpMetric
}

func (c *shardCollector) CollectWithStability(out chan<- metrics.Metric) {
	out <- metrics.NewLazyConstMetric(workspacesMetric, metrics.GaugeValue, float64(c.peers.Status(c.shardName).Workspaces))
	out <- metrics.NewLazyConstMetric(capacityMetric, metrics.GaugeValue, float64(c.options.Shard.MaxWorkspaces))
	for _, p := range c.peers.All() {
		var up float64
		if p.Status().Up {
			up = 1
		}
		out <- metrics.NewLazyConstMetric(shardUpMetric, metrics.GaugeValue, up, p.Name)
	}
}
