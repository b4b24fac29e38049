// Package server puts a shard together from its parts, and runs it. It holds
// wiring only: each file adds one concern to the assembly.
package server

import (
	"context"
	"fmt"
	"io"
	"slices"
	"sync"

	genericapiserver "k8s.io/apiserver/pkg/server"
	utilfeature "k8s.io/apiserver/pkg/util/feature"
)

// upstreamFeatures are those that Arbor sets differently from kube-apiserver.
var upstreamFeatures = map[string]bool{
	// It adds goroutines to each watch, and a workspace's watches carry few events.
	"ConcurrentWatchObjectDecode": false,
}

// Run runs a shard until ctx ends, and tells out how to connect once it is ready.
func Run(ctx context.Context, options *Options, out io.Writer) error {
	if err := options.Validate(); err != nil {
		return err
	}
	if err := utilfeature.DefaultMutableFeatureGate.SetFromMap(upstreamFeatures); err != nil {
		return err
	}
	running, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	a := &assembly{options: options, running: running, fail: fail, services: map[string]service{}}
	a.batteries, _ = parseBatteries(options.Batteries)

	err := a.run(out)
	switch {
	case ctx.Err() != nil && context.Cause(running) == context.Cause(ctx):
		return nil
	case running.Err() != nil:
		return context.Cause(running)
	default:
		return err
	}
}

func (a *assembly) run(out io.Writer) error {
	running := a.running
	// Requests that are being drained still need the feed and the caches.
	lifetime, end := context.WithCancel(context.WithoutCancel(running))
	defer func() {
		end()
		for _, cleanup := range slices.Backward(a.cleanups) {
			cleanup()
		}
	}()

	abortStart := context.AfterFunc(running, end)
	for _, step := range steps {
		if err := step(a, lifetime); err != nil {
			return err
		}
	}
	if !abortStart() {
		return nil
	}

	var controllers sync.WaitGroup
	defer controllers.Wait()
	controllers.Go(func() {
		if err := a.runControllers(running); err != nil {
			a.fail(err)
		}
	})
	a.generic.AddPostStartHookOrDie("arbor-announce", func(genericapiserver.PostStartHookContext) error {
		if a.introduce(running); running.Err() == nil {
			a.announce(out)
		}
		return nil
	})
	err := a.generic.PrepareRun().RunWithContext(running)
	a.fail(err)
	return err
}

// background runs work that the server cannot live without, until ctx ends.
func (a *assembly) background(ctx context.Context, work func(context.Context) error) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := work(ctx); err != nil && ctx.Err() == nil {
			a.fail(err)
		}
	}()
	a.cleanups = append(a.cleanups, func() { <-done })
}

func (a *assembly) announce(out io.Writer) {
	_, _ = fmt.Fprintf(out, "Arbor is ready at %s. To connect:\n\n  export KUBECONFIG=%s\n  kubectl get workspaces\n\n",
		a.baseURL, shellQuote(a.kubeconfigPath()))
}
