package enroll

import (
	"context"
	"fmt"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/klog/v2"

	"arbor.dev/arbor/pkg/shard/peer"
)

const (
	// A certificate lasts a year, so the root shard can be away for nearly that long.
	renewInterval = 12 * time.Hour
	retryInterval = 5 * time.Second
)

// Renewal keeps a shard's registration and certificate current.
type Renewal struct {
	Application Application
	// Accept puts a grant to use.
	Accept func(context.Context, Grant) error
}

func (r Renewal) attempt(ctx context.Context, register func(context.Context, Application) (Grant, error)) (next time.Duration) {
	grant, err := register(ctx, r.Application)
	if err == nil {
		err = r.Accept(ctx, grant)
	}
	if err != nil && ctx.Err() == nil {
		klog.FromContext(ctx).Error(err, "Registering the shard failed, will retry")
		return retryInterval
	}
	return renewInterval
}

// RunOnRoot renews the root shard's own registration at intervals, until ctx ends.
func (r Renewal) RunOnRoot(ctx context.Context, registrar *Registrar) error {
	select {
	case <-ctx.Done():
		return nil
	case <-time.After(renewInterval):
	}
	return r.run(ctx, registrar.RegisterSelf, func() (peer.Status, <-chan struct{}) { return peer.Status{Up: true}, nil })
}

// Run registers with the root shard whenever that comes up, and at intervals. It
// returns an error if the root shard disowns this one.
func (r Renewal) Run(ctx context.Context, peers *peer.Set, root *peer.Peer) error {
	return r.run(ctx, func(ctx context.Context, a Application) (Grant, error) {
		return registerCall.Call(ctx, peers, root.Name, a)
	}, root.Watch)
}

// Claim makes this replica's address the shard's, trying until ctx ends. Only the root shard has a registrar.
func (r Renewal) Claim(ctx context.Context, peers *peer.Set, rootShard string, registrar *Registrar) {
	r.Application.KeepSpec = false
	_ = wait.PollUntilContextCancel(ctx, time.Second, true, func(ctx context.Context) (done bool, err error) {
		if registrar != nil {
			_, err = registrar.RegisterSelf(ctx, r.Application)
		} else {
			_, err = registerCall.Call(ctx, peers, rootShard, r.Application)
		}
		return err == nil, nil
	})
}

func (r Renewal) run(ctx context.Context, register func(context.Context, Application) (Grant, error), watchRoot func() (peer.Status, <-chan struct{})) error {
	for {
		status, changed := watchRoot()
		pause := retryInterval
		if apierrors.IsUnauthorized(status.Err) {
			return fmt.Errorf("shard %s was removed from the installation; to add it again, start with an empty root directory and a new invitation", r.Application.Name)
		} else if status.Up {
			pause = r.attempt(ctx, register)
		}
		select {
		case <-ctx.Done():
			return nil
		case <-changed:
		case <-time.After(pause):
		}
	}
}
