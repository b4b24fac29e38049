package etcd

import (
	"strings"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"k8s.io/component-base/metrics"
	"k8s.io/component-base/metrics/legacyregistry"
)

var (
	usedBytes  = newGauge("used_bytes", "Bytes of data and history in the embedded etcd.")
	limitBytes = newGauge("limit_bytes", "Used bytes at which the embedded etcd takes nothing new.")
	fileBytes  = newGauge("file_bytes", "Size of the embedded etcd's database, with the pages that are free.")
	fullGauge  = newGauge("full", "1 while creates are refused for lack of room in the embedded etcd or on its disk, else 0.")
)

func newGauge(name, help string) *metrics.Gauge {
	gauge := metrics.NewGauge(&metrics.GaugeOpts{Namespace: "arbor", Subsystem: "storage", Name: name, Help: help, StabilityLevel: metrics.ALPHA})
	legacyregistry.MustRegister(gauge)
	return gauge
}

// serveOwnMetrics adds the embedded etcd's metrics of its disk and its keys to the server's.
var serveOwnMetrics = sync.OnceFunc(func() {
	if all, ok := prometheus.DefaultGatherer.(prometheus.Collector); ok {
		legacyregistry.RawMustRegister(ownMetrics{all})
	}
})

// ownMetrics picks from Prometheus' default registry, where etcd keeps its metrics.
type ownMetrics struct{ all prometheus.Collector }

func (ownMetrics) Describe(chan<- *prometheus.Desc) {}

func (m ownMetrics) Collect(out chan<- prometheus.Metric) {
	all := make(chan prometheus.Metric)
	go func() {
		defer close(all)
		m.all.Collect(all)
	}()
	for metric := range all {
		if about := metric.Desc().String(); strings.Contains(about, `"etcd_disk_`) || strings.Contains(about, `"etcd_debugging_mvcc_keys_total"`) {
			out <- metric
		}
	}
}

func (s *space) report(full bool) {
	usedBytes.Set(float64(s.backend.SizeInUse()))
	limitBytes.Set(float64(s.limit))
	fileBytes.Set(float64(s.backend.Size()))
	if full {
		fullGauge.Set(1)
	} else {
		fullGauge.Set(0)
	}
}
