package enroll

import (
	"context"
	"fmt"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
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

// RunOnRoot renews the root shard's own registration, until ctx ends.
func (r Renewal) RunOnRoot(ctx context.Context, registrar *Registrar) {
	for pause := renewInterval; ; pause = r.attempt(ctx, registrar.RegisterSelf) {
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

// Run registers with the root shard whenever that comes up, and at intervals. It
// returns an error if the root shard disowns this one.
func (r Renewal) Run(ctx context.Context, peers *peer.Set, root *peer.Peer) error {
	register := func(ctx context.Context, a Application) (Grant, error) {
		return registerCall.Call(ctx, peers, root.Name, a)
	}
	for {
		status, changed := root.Watch()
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
