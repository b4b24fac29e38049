package store

import (
	"context"

	clientv3 "go.etcd.io/etcd/client/v3"

	"arbor.dev/arbor/pkg/keyspace"
)

// Terms are part of the transaction that creates an object.
type Terms struct {
	// If must hold for the create to commit.
	If []clientv3.Cmp
	// Then commits together with it.
	Then []clientv3.Op
}

// A Meter is a Fence for consent that rests on a count. It is asked after the
// fences, and again whenever its terms did not hold.
type Meter func(ctx context.Context, key keyspace.Key) (Terms, error)

// AddMeter puts a meter before every create, the server's own too. Call it
// before the first write.
func (b *Backend) AddMeter(meter Meter) { b.meters = append(b.meters, meter) }

func (b *Backend) terms(ctx context.Context, key keyspace.Key, creates bool) (all Terms, err error) {
	if !creates {
		all.If, err = anchors(ctx, b.updateFences, key)
		return all, err
	}
	if all.If, err = anchors(ctx, b.fences, key); err != nil {
		return all, err
	}
	for _, meter := range b.meters {
		terms, err := meter(ctx, key)
		if err != nil {
			return all, err
		}
		all.If, all.Then = append(all.If, terms.If...), append(all.Then, terms.Then...)
	}
	return all, nil
}
