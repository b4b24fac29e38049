// Package election lets one of a shard's replicas run the controllers, through
// the Lease arbor-controllers in system:admin.
package election

import (
	"context"
	"encoding/json"
	"errors"
	"sync"
	"time"

	coordinationv1 "k8s.io/api/coordination/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/tools/leaderelection"
	"k8s.io/client-go/tools/leaderelection/resourcelock"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/tree"
)

const (
	leaseDuration = 8 * time.Second
	renewDeadline = 5 * time.Second
	retryPeriod   = time.Second
)

var lease = keyspace.Ref{Cluster: tree.SystemAdmin, Namespace: metav1.NamespaceDefault, Name: "arbor-controllers"}

// Run calls lead whenever this replica is elected, until ctx ends. The context
// that lead gets ends with the term. No two running replicas may share an identity.
func Run(ctx context.Context, leases *registry.Store[*coordinationv1.Lease], identity string, lead func(context.Context)) error {
	// The elector does not wait for its callback; a term's work must end before the next begins.
	var term sync.Mutex
	defer term.Lock()
	for ctx.Err() == nil {
		elector, err := leaderelection.NewLeaderElector(leaderelection.LeaderElectionConfig{
			Lock:          &lock{leases: leases, identity: identity},
			LeaseDuration: leaseDuration, RenewDeadline: renewDeadline, RetryPeriod: retryPeriod,
			ReleaseOnCancel: true,
			Callbacks: leaderelection.LeaderCallbacks{
				OnStartedLeading: func(ctx context.Context) {
					term.Lock()
					defer term.Unlock()
					lead(ctx)
				},
				OnStoppedLeading: func() {},
			},
		})
		if err != nil {
			return err
		}
		elector.Run(ctx)
	}
	return nil
}

// lock is resourcelock.LeaseLock without a client.
type lock struct {
	leases   *registry.Store[*coordinationv1.Lease]
	identity string
	// version is that of the Lease as last seen.
	version string
}

func (l *lock) Identity() string { return l.identity }
func (l *lock) Describe() string { return lease.String() }
func (*lock) RecordEvent(string) {}

func (l *lock) Get(ctx context.Context) (*resourcelock.LeaderElectionRecord, []byte, error) {
	stored, err := l.leases.Get(ctx, lease)
	if err := l.note(stored, err); err != nil {
		return nil, nil, err
	}
	raw, err := json.Marshal(stored.Spec)
	return resourcelock.LeaseSpecToLeaderElectionRecord(&stored.Spec), raw, err
}

func (l *lock) Create(ctx context.Context, record resourcelock.LeaderElectionRecord) error {
	return l.note(l.leases.Create(ctx, lease.Cluster, &coordinationv1.Lease{
		ObjectMeta: metav1.ObjectMeta{Namespace: lease.Namespace, Name: lease.Name},
		Spec:       resourcelock.LeaderElectionRecordToLeaseSpec(&record),
	}))
}

func (l *lock) Update(ctx context.Context, record resourcelock.LeaderElectionRecord) error {
	return l.note(l.leases.Update(ctx, lease, func(stored *coordinationv1.Lease) error {
		if stored.ResourceVersion != l.version {
			return apierrors.NewConflict(coordinationv1.Resource("leases"), lease.Name, errors.New("another replica has written it"))
		}
		stored.Spec = resourcelock.LeaderElectionRecordToLeaseSpec(&record)
		return nil
	}))
}

func (l *lock) note(stored *coordinationv1.Lease, err error) error {
	if err == nil {
		l.version = stored.ResourceVersion
	}
	return err
}
