package tenant

import (
	"context"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
)

const (
	// largeWatches is how many of a tenant's watches may have sent large objects.
	largeWatches = 64
	// readAheadWait is how long a watch waits for its turn to read what is stored.
	readAheadWait = 30 * time.Second
)

// watchShare is the store.Allowance of one watch.
type watchShare struct {
	scheduler *scheduler
	queue     *queue
	spent     *budget
	// stored is the most that the watch could read of what is there now.
	stored int64
	// request ends when the watch's handler has returned.
	request context.Context
}

func (a *watchShare) Pace(ctx context.Context, bytes int) error {
	return a.scheduler.pace(ctx, a.queue, a.spent, bytes)
}

func (a *watchShare) Reserve(ctx context.Context, objects int) (func(), error) {
	// A workspace that is empty now can have had large objects. Hardly any page
	// is as large as it could be, and one slow client must not hold up all others.
	bytes := min(int64(objects)*largestObject, max(a.stored, largestObject), listBudget/4)
	patient, cancel := context.WithTimeout(ctx, readAheadWait)
	defer cancel()
	if a.queue.readAhead.Acquire(patient, bytes) != nil {
		return nil, apierrors.NewTooManyRequests("other watches of this tenant are slow to read what is stored; close them, or try again", 1)
	}
	return func() { a.queue.readAhead.Release(bytes) }, nil
}

// Enlarge takes a free place, or asks one of the watches that have one to end.
func (a *watchShare) Enlarge(ctx context.Context) (<-chan struct{}, error) {
	q := a.queue
	select {
	case q.large <- struct{}{}:
	default:
		if err := q.displace(ctx); err != nil {
			return nil, err
		}
	}
	context.AfterFunc(a.request, func() { <-q.large })
	return q.largeWanted, nil
}

// displace asks again after a while, since a newcomer may have taken the place that was freed.
func (q *queue) displace(ctx context.Context) error {
	ask := q.largeWanted
	var again <-chan time.Time
	for {
		select {
		case q.large <- struct{}{}:
			return nil
		case ask <- struct{}{}:
			ask, again = nil, time.After(time.Second)
		case <-again:
			ask = q.largeWanted
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
