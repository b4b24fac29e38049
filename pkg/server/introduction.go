package server

import (
	"context"
	"errors"
	"time"

	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/klog/v2"

	"arbor.dev/arbor/sdk/apis/conditions"
)

// introductionTimeout bounds the wait for other shards. Without a bound it could
// never end behind a load balancer that passes nothing on until /readyz answers.
const introductionTimeout = 10 * time.Second

// introduce holds readiness back until the shards that run can use this one.
func (a *assembly) introduce(ctx context.Context) {
	if len(a.peers.All()) == 0 {
		return
	}
	bounded, cancel := context.WithTimeout(ctx, introductionTimeout)
	defer cancel()
	err := a.peers.Greet(bounded)
	if err == nil && !a.holdsRoot {
		err = a.awaitListing(bounded)
	}
	a.copies.Sync(bounded)
	if err != nil && ctx.Err() == nil {
		klog.FromContext(ctx).Error(err, "Serving, but other shards cannot use this one yet; check --shard-base-url and `kubectl get shards`", "url", a.baseURL)
	}
}

// awaitListing waits until the Shard object has this start's flags and says Ready, unless the root shard is down.
func (a *assembly) awaitListing(ctx context.Context) error {
	err := wait.PollUntilContextCancel(ctx, 25*time.Millisecond, true, func(ctx context.Context) (bool, error) {
		if !a.peers.Status(a.fleet.Root()).Up {
			return true, nil
		}
		if !a.registered.Load() || a.copies.SyncFrom(ctx, a.fleet.Root()) != nil {
			return false, nil
		}
		self, _ := a.fleet.Get(ctx, a.shardName)
		return self != nil && self.Status.Conditions.IsTrue(conditions.ReadyCondition), nil
	})
	if err != nil {
		return errors.New("the root shard does not list this one as Ready")
	}
	return nil
}
