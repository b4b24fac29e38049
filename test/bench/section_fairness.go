package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/rand"
	"k8s.io/client-go/rest"
)

var fairnessSection = section{
	name: "fairness",
	method: `One tenant's single client alternates gets and updates, 200 a second. The baseline is its p99 alone. Then another
tenant floods the shard from all clients: half rewrite ConfigMaps, half list 10 MB, and 1,000 watches on those
ConfigMaps are never read. The flood's load shares the cores too. Memory is the highest RssAnon seen.`,
	run: runFairness,
}

const (
	victimPause    = 5 * time.Millisecond
	victimSamples  = 1000
	unreadWatches  = 1000
	largeListItems = 1000
	largeItemBytes = 10_000
	floodWarmUp    = 3 * time.Second
)

func runFairness(ctx context.Context, b *bench) error {
	a, err := b.startArbor()
	if err != nil {
		return err
	}
	victim, err := onePlace(ctx, b, a, "victim")
	if err != nil {
		return err
	}
	flooder, err := onePlace(ctx, b, a, "flooder")
	if err != nil {
		return err
	}
	f := &flood{place: flooder}
	if err := f.fill(ctx, b); err != nil {
		return err
	}
	quietGets, quietUpdates, err := victimMillis(ctx, victim)
	if err != nil {
		return err
	}

	flooding, stop := context.WithCancel(ctx)
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	if err := f.start(flooding, b, &running); err != nil {
		return err
	}
	var peak atomic.Int64
	running.Go(func() {
		for ; flooding.Err() == nil; time.Sleep(100 * time.Millisecond) {
			if bytes, err := a.monitor().anonymousMemory(); err == nil {
				peak.Store(max(peak.Load(), int64(bytes)))
			}
		}
	})
	time.Sleep(floodWarmUp)
	began, before := time.Now(), f.served.Load()
	var gets, updates []float64
	err = b.profiled(ctx, a, "flood", func() (err error) {
		gets, updates, err = victimMillis(ctx, victim)
		return err
	})
	if failure := f.failure.Load(); failure != nil {
		return fmt.Errorf("the flood: %w", *failure)
	} else if err != nil {
		return err
	}
	b.report(row{name: "p99 of a get beside the flood", unit: unitMillis, arbor: p99(gets), baseline: p99(quietGets), target: atMost(3)})
	b.report(row{name: "p99 of an update beside the flood", unit: unitMillis, arbor: p99(updates), baseline: p99(quietUpdates), target: atMost(3)})
	b.report(row{name: "requests of the flood that were served", unit: unitRate, arbor: float64(f.served.Load()-before) / time.Since(began).Seconds()})
	b.report(row{name: "memory under the flood", unit: unitMB, arbor: float64(peak.Load()) / megabyte})
	return nil
}

// onePlace makes a tenant, and returns a workspace of client 0 below it.
func onePlace(ctx context.Context, b *bench, a *arbor, name string) (place, error) {
	p, err := b.newParent(ctx, a, name)
	if err != nil {
		return place{}, err
	}
	defer p.close()
	path, err := p.createChild(ctx, 0, "w")
	return p.placeIn(0, path), err
}

func victimMillis(ctx context.Context, p place) (gets, updates []float64, err error) {
	configMaps, err := p.configMaps()
	if err != nil {
		return nil, nil, err
	}
	name := "c" + rand.String(8)
	if _, err := configMaps.Create(ctx, newConfigMap(name), metav1.CreateOptions{}); err != nil {
		return nil, nil, err
	}
	for range victimSamples {
		time.Sleep(victimPause)
		began := time.Now()
		if _, err := configMaps.Get(ctx, name, metav1.GetOptions{}); err != nil {
			return nil, nil, err
		}
		gets = append(gets, millisSince(began))
		time.Sleep(victimPause)
		began = time.Now()
		if _, err := configMaps.Update(ctx, newConfigMap(name), metav1.UpdateOptions{}); err != nil {
			return nil, nil, err
		}
		updates = append(updates, millisSince(began))
	}
	return gets, updates, nil
}

type flood struct {
	place
	served  atomic.Int64
	failure atomic.Pointer[error]
}

func (f *flood) write(ctx context.Context, item int, create bool) error {
	configMaps, err := f.configMaps()
	if err != nil {
		return err
	}
	object := newConfigMap(fmt.Sprint("c", item))
	object.Data["payload"] = rand.String(largeItemBytes)
	if create {
		_, err = configMaps.Create(ctx, object, metav1.CreateOptions{})
	} else {
		_, err = configMaps.Update(ctx, object, metav1.UpdateOptions{})
	}
	return err
}

func (f *flood) fill(ctx context.Context, b *bench) error {
	return b.share(ctx, largeListItems, func(ctx context.Context, _, item int) error { return f.write(ctx, item, true) })
}

func (f *flood) get(ctx context.Context, connection *http.Client, query string) (io.ReadCloser, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, f.config.Host+"/api/v1/namespaces/default/configmaps"+query, nil)
	if err != nil {
		return nil, err
	}
	req.Header.Set("Accept", "application/vnd.kubernetes.protobuf")
	req.Header.Set("Accept-Encoding", "identity")
	resp, err := connection.Do(req)
	if err != nil {
		return nil, err
	}
	if resp.StatusCode != http.StatusOK {
		return nil, errors.Join(fmt.Errorf("GET %s: %s", req.URL, resp.Status), resp.Body.Close())
	}
	return resp.Body, nil
}

func (f *flood) list(ctx context.Context) error {
	body, err := f.get(ctx, f.connection, "")
	if err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, body)
	return errors.Join(err, body.Close())
}

func (f *flood) start(ctx context.Context, b *bench, running *sync.WaitGroup) error {
	// Go's HTTP/2 client would read 4 MB of each watch by itself; over HTTP/1 an unread watch is unread.
	config := rest.CopyConfig(f.config)
	config.NextProtos = []string{"http/1.1"}
	unread, err := connect(config)
	if err != nil {
		return err
	}
	for range unreadWatches {
		if _, err := f.get(ctx, unread, "?watch=true&sendInitialEvents=false&resourceVersionMatch=NotOlderThan"); err != nil {
			return err
		}
	}
	for client := range b.clients {
		running.Go(func() {
			for ctx.Err() == nil {
				var err error
				if client%2 == 0 {
					err = f.write(ctx, rand.Intn(largeListItems), false)
				} else {
					err = f.list(ctx)
				}
				if err == nil {
					f.served.Add(1)
				} else if ctx.Err() == nil && !apierrors.IsTooManyRequests(err) {
					f.failure.Store(&err)
					return
				}
			}
		})
	}
	return nil
}
