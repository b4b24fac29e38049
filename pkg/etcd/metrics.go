package etcd

import (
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
