package provisioner

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/util/workqueue"
	"k8s.io/klog/v2"

	"arbor.dev/arbor/pkg/provisioner/problem"
	"arbor.dev/arbor/staging/multicluster/informer"
)

const (
	firstRetry    = 100 * time.Millisecond
	slowestRetry  = 30 * time.Second
	passTimeout   = 2 * time.Minute
	orphanRecheck = 10 * time.Minute
)

// controller is all that a replica does during one term as leader. Its
// queue holds Environments' UIDs, which no two workspaces share.
type controller struct {
	options *options
	queue   workqueue.TypedRateLimitingInterface[types.UID]
	fleet   *fleet
	compute *compute
	slots   *slots
	visits  visits
}

func newController(term context.Context, o *options, arbor, compute *rest.Config) (*controller, error) {
	c := &controller{options: o, slots: newSlots()}
	c.queue = newQueue(func(uid types.UID) logicalcluster.Name { return c.fleet.workspaceOf(uid) })
	cache, err := newComputeCache(compute, func(namespace string, environment types.UID) {
		c.queue.Add(environment)
		for _, waiting := range c.slots.wake(namespace) {
			c.queue.Add(waiting)
		}
	})
	if err != nil {
		return nil, err
	}
	if c.compute, err = newCompute(term, o, compute, cache); err != nil {
		return nil, err
	}
	c.fleet, err = newFleet(arbor, c.queue.Add, c.queueOrphans)
	return c, err
}

func (c *controller) run(ctx context.Context) {
	go c.fleet.run(ctx)
	go c.compute.cache.pods.RunWithContext(ctx)
	go c.compute.cache.revisions.RunWithContext(ctx)
	go wait.Until(c.queueOrphans, orphanRecheck, ctx.Done())
	context.AfterFunc(ctx, c.queue.ShutDown)

	var writers sync.WaitGroup
	// They start at the first finding, or every restart would be reported as an outage.
	start := sync.OnceFunc(func() {
		for range c.options.workers {
			writers.Go(func() { c.work(ctx) })
		}
		writers.Go(func() { wait.UntilWithContext(ctx, c.visitAll, c.options.probeInterval) })
	})
	c.compute.monitor(ctx, func() {
		for _, uid := range c.fleet.uids() {
			c.queue.Add(uid)
		}
		c.queueOrphans()
		start()
	})
	writers.Wait()
}

// queueOrphans queues the ledger's entries for which no Environment is known.
func (c *controller) queueOrphans() {
	if c.compute.available() != nil {
		return
	}
	for _, entry := range c.compute.ledger.All() {
		if _, known := c.fleet.get(entry.UID); !known {
			c.queue.Add(entry.UID)
		}
	}
}

func (c *controller) work(ctx context.Context) {
	for {
		uid, shutDown := c.queue.Get()
		if shutDown || ctx.Err() != nil {
			return
		}
		if err := c.reconcile(ctx, uid); err != nil {
			c.queue.AddRateLimited(uid)
		}
		c.queue.Done(uid)
	}
}

func (c *controller) reconcile(term context.Context, uid types.UID) (err error) {
	ctx, cancel := context.WithTimeout(term, passTimeout)
	defer cancel()
	log := klog.Background().WithValues("uid", uid)
	switch w, known := c.fleet.get(uid); {
	case !known:
		err = c.collect(ctx, uid)
	case w.outdated():
		// The watch will bring the newer version.
		return nil
	default:
		log = log.WithValues("environment", informer.KeyOf(w.environment))
		err = c.newPass(w).run(ctx)
	}
	_, inStatus := errors.AsType[*problem.Error](err)
	overtaken := errors.Is(err, errArbor) && (apierrors.IsConflict(err) || apierrors.IsNotFound(err))
	if err == nil {
		c.queue.Forget(uid)
	} else if term.Err() == nil && !inStatus && !overtaken {
		log.Info("Will try again", "err", err)
	}
	return err
}

// collect removes what is left of an Environment that went without its finalizer.
func (c *controller) collect(ctx context.Context, uid types.UID) error {
	if c.compute.available() != nil {
		return nil
	}
	entry, ok := c.compute.ledger.Get(uid)
	if !ok {
		return nil
	}
	if gone, err := c.fleet.confirmGone(ctx, entry); !gone {
		return err
	}
	klog.InfoS("Removing the release of an Environment that is gone", "environment", entry.Environment, "release", entry.CanonicalID)
	_, err := c.compute.remove(ctx, entry)
	return err
}
