// Package controller runs level-driven controllers: one for each concern and
// shard, fed by the change feed, and never one for each workspace.
package controller

import (
	"context"
	"fmt"
	"runtime/debug"
	"sync"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime/schema"
	utilruntime "k8s.io/apimachinery/pkg/util/runtime"
	"k8s.io/client-go/util/workqueue"
	"k8s.io/klog/v2"

	"arbor.dev/arbor/pkg/feed"
)

const (
	firstRetry = 10 * time.Millisecond
	lastRetry  = 30 * time.Second
)

// A Runner works until its context ends. It may be run again afterwards.
type Runner interface {
	Run(ctx context.Context)
}

// Trigger turns changes into work.
type Trigger[K comparable] struct {
	// Resources to follow; none means all.
	Resources []schema.GroupResource
	// Handle is bound by the rules of feed.Handler.
	Handle func(change feed.Change, enqueue func(K))
}

// Controller reconciles keys, which must hold the cluster. One key is never
// reconciled twice at once.
type Controller[K comparable] struct {
	Name     string
	Feed     *feed.Feed
	Workers  int
	Triggers []Trigger[K]
	// Listen, if set, enqueues for causes other than changes, until cancel is called.
	Listen func(enqueue func(K)) (cancel func())
	// Resume enqueues the work that an earlier run may have left. It runs beside
	// the workers, after the triggers are in place, and is retried on an error.
	Resume func(ctx context.Context, enqueue func(K)) error
	// Reconcile must be safe to repeat after a crash at any point. After an error
	// it is called again, with a growing delay.
	Reconcile func(ctx context.Context, key K) error
	// Owner is for work that a tenant can make slow. The keys of one owner get at
	// most a quarter of the workers.
	Owner func(K) string

	shares shares[K]
}

// Run implements Runner.
func (c *Controller[K]) Run(ctx context.Context) {
	ctx = klog.NewContext(ctx, klog.FromContext(ctx).WithName(c.Name))
	queue := workqueue.NewTypedRateLimitingQueueWithConfig(
		workqueue.NewTypedItemExponentialFailureRateLimiter[K](firstRetry, lastRetry),
		workqueue.TypedRateLimitingQueueConfig[K]{Name: c.Name})
	enqueue := queue.Add
	for _, trigger := range c.Triggers {
		cancel := c.Feed.Subscribe(func(change feed.Change) { trigger.Handle(change, enqueue) }, trigger.Resources...)
		defer cancel()
	}
	if c.Listen != nil {
		defer c.Listen(enqueue)()
	}

	var running sync.WaitGroup
	for range max(c.Workers, 1) {
		running.Go(func() {
			defer utilruntime.HandleCrashWithContext(ctx)
			for c.work(ctx, queue) {
			}
		})
	}
	if c.Resume != nil {
		Retry(ctx, "Looking for unfinished work failed, will retry", firstRetry, lastRetry, func() error { return c.Resume(ctx, enqueue) })
	}
	<-ctx.Done()
	queue.ShutDown()
	running.Wait()
}

// Retry calls attempt until it succeeds or ctx ends. It logs each failure with the
// message, and doubles its delay from first to last.
func Retry(ctx context.Context, message string, first, last time.Duration, attempt func() error) {
	for delay := first; ; delay = min(2*delay, last) {
		err := attempt()
		if err == nil || ctx.Err() != nil {
			return
		}
		klog.FromContext(ctx).Error(err, message)
		select {
		case <-ctx.Done():
			return
		case <-time.After(delay):
		}
	}
}

func (c *Controller[K]) work(ctx context.Context, queue workqueue.TypedRateLimitingInterface[K]) bool {
	key, shutdown := queue.Get()
	if shutdown || ctx.Err() != nil {
		return false
	}
	if c.Owner == nil {
		c.process(ctx, queue, key)
		return true
	}
	// A parked key is not Done, so the queue hands it to nobody else.
	owner := c.Owner(key)
	for mine := c.shares.take(owner, key, max(c.Workers/4, 1)); mine; key, mine = c.shares.next(owner) {
		c.process(ctx, queue, key)
	}
	return true
}

// reconcile turns a panic into an error. Otherwise one tenant's object could end
// the process, and end it again at each start.
func (c *Controller[K]) reconcile(ctx context.Context, key K) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v", cause)
			klog.FromContext(ctx).Error(err, "Reconciling panicked", "key", key, "stack", string(debug.Stack()))
		}
	}()
	return c.Reconcile(ctx, key)
}

func (c *Controller[K]) process(ctx context.Context, queue workqueue.TypedRateLimitingInterface[K], key K) {
	defer queue.Done(key)
	if ctx.Err() != nil {
		return
	}
	err := c.reconcile(ctx, key)
	switch {
	case err == nil || ctx.Err() != nil:
		queue.Forget(key)
		return
	case apierrors.IsConflict(err) || apierrors.IsServiceUnavailable(err) || queue.NumRequeues(key) == 0:
		// Most first failures are races with a deletion, which the retry sees; a shard
		// that is down is reported once, elsewhere.
		klog.FromContext(ctx).V(2).Info("Will retry", "key", key, "err", err)
	default:
		klog.FromContext(ctx).Error(err, "Reconciling failed, will retry", "key", key)
	}
	queue.AddRateLimited(key)
}
