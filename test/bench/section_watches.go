package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/watch"
)

var watchesSection = section{
	name: "watches",
	method: `Watches are spread evenly over the workspaces (on the baseline, namespaces). Each is on one ConfigMap by name, as a
kubelet's are, and the writes are to others. Write rate and memory are held against a second Arbor with a tenth of the watches.
The last row is from sending an update to its event on one more watch, with all the others open on both sides.`,
	run: runWatches,
}

const eventSamples = 500

func runWatches(ctx context.Context, b *bench) error {
	ctx, closeAll := context.WithCancel(ctx)
	defer closeAll()
	few, ended := b.watches/10, make(chan struct{}, 3*b.watches)
	lesser, lesserLoad, err := watchedArbor(ctx, b, few, ended)
	if err != nil {
		return err
	}
	a, load, err := watchedArbor(ctx, b, b.watches, ended)
	if err != nil {
		return err
	}
	rates, err := b.steadyRates(ctx, load.update, lesserLoad.update)
	if err != nil {
		return err
	}
	b.report(row{name: fmt.Sprintf("updates under %d watches, against %d", b.watches, few), unit: unitRate, arbor: rates[0], baseline: rates[1], target: atLeast(0.8)})
	less, err := restingFootprint(ctx, lesser)
	if err != nil {
		return err
	}
	more, err := restingFootprint(ctx, a)
	if err != nil {
		return err
	}
	b.report(row{name: fmt.Sprintf("memory for each watch, at %d", b.watches), unit: unitKB, arbor: (more.bytes - less.bytes) / float64(b.watches-few) / kilobyte, target: under(80)})
	onArbor, err := load.eventMillis(ctx, b)
	if err != nil {
		return err
	}
	if len(ended) > 0 {
		return fmt.Errorf("%d watches ended early", len(ended))
	}
	a.Kill()
	lesser.Kill()

	k, err := b.startBaseline()
	if err != nil {
		return err
	}
	namespaces, err := b.baselinePlaces(ctx, k)
	if err != nil {
		return err
	}
	if load, err = b.newConfigMapLoad(ctx, namespaces); err != nil {
		return err
	}
	if err := load.openWatches(ctx, b, b.watches, ended); err != nil {
		return err
	}
	onBaseline, err := load.eventMillis(ctx, b)
	if err == nil {
		b.report(row{name: "p99 from write to event", unit: unitMillis, arbor: p99(onArbor), baseline: p99(onBaseline), target: atMost(2)})
	}
	return err
}

func watchedArbor(ctx context.Context, b *bench, watches int, ended chan<- struct{}) (*arbor, configMapLoad, error) {
	a, err := b.startArbor()
	if err != nil {
		return nil, nil, err
	}
	workspaces, err := b.arborPlaces(ctx, a)
	if err != nil {
		return nil, nil, err
	}
	load, err := b.newConfigMapLoad(ctx, workspaces)
	if err != nil {
		return nil, nil, err
	}
	return a, load, load.openWatches(ctx, b, watches, ended)
}

// openWatches opens watches that last as long as ctx, and reports each that ends.
func (l configMapLoad) openWatches(ctx context.Context, b *bench, count int, ended chan<- struct{}) error {
	return b.share(ctx, count, func(_ context.Context, client, item int) error {
		w, err := l[client].nextPlace().configMaps.Watch(ctx, metav1.ListOptions{FieldSelector: fmt.Sprint("metadata.name=watched-", item), AllowWatchBookmarks: true})
		if err != nil {
			return err
		}
		go func() {
			for range w.ResultChan() {
			}
			ended <- struct{}{}
		}()
		return nil
	})
}

func (l configMapLoad) eventMillis(ctx context.Context, b *bench) ([]float64, error) {
	p := &l[0].places[0]
	w, err := p.configMaps.Watch(ctx, metav1.ListOptions{FieldSelector: "metadata.name=" + p.object.Name})
	if err != nil {
		return nil, err
	}
	defer w.Stop()
	next := func() (*corev1.ConfigMap, error) {
		select {
		case event := <-w.ResultChan():
			if object, ok := event.Object.(*corev1.ConfigMap); ok && event.Type != watch.Error {
				return object, nil
			}
			return nil, fmt.Errorf("the watch gave %v", event)
		case <-time.After(readyTimeout):
			return nil, errors.New("no event came")
		}
	}
	if _, err := next(); err != nil {
		return nil, err
	}
	answered := make(chan error, eventSamples)
	millis, err := b.timeEach(ctx, eventSamples, func(ctx context.Context, _ int) error {
		go func() {
			_, err := p.configMaps.Update(ctx, newConfigMap(p.object.Name), metav1.UpdateOptions{})
			answered <- err
		}()
		_, err := next()
		return err
	})
	for range len(millis) {
		err = errors.Join(err, <-answered)
	}
	return millis, err
}
