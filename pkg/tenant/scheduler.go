package tenant

import (
	"container/list"
	"context"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
)

const (
	// openSeats is how many requests of one tenant run at once while it bothers nobody.
	openSeats = 64
	// A tenant with at most modestDemand requests in flight is modest. For
	// courtesy after one of its requests, those who are over budget make way.
	modestDemand = 2
	courtesy     = 250 * time.Millisecond
	// burst is the running time, for each core, that a tenant has in hand. It
	// earns a quarter of a core's time for each core.
	burst = time.Second
	// lease is how long a request holds its seat. One that takes longer is likely
	// to be waiting for a webhook or a slow reader, and not to be using a core.
	lease = time.Second
	// longestRest is well below the time after which the feed gives up on a watch.
	longestRest = 4 * time.Second
	// listBudget bounds the stored bytes that one tenant's lists read at once.
	listBudget = 128 << 20
	// About what it takes to decode, encode and send an event.
	eventCost     = 50 * time.Microsecond
	eventByteCost = 10 * time.Nanosecond
	// garbageCost is added for each byte of a list or an event. Each is copied several times, and
	// the collections that this brings on, during which others wait, are in no request's time.
	garbageCost = 10 * time.Nanosecond
)

// scheduler decides when requests run. Everyone runs at once, but for a tenant
// that has spent its running time while a modest one is active: that one is held
// to a quarter of the cores, so that the other's requests find a core free.
type scheduler struct {
	cores int
	now   func() time.Time

	mu     sync.Mutex
	queues map[Tenant]*queue
	// modest is the latest request of each of the last two modest tenants.
	modest [2]struct {
		queue *queue
		at    time.Time
	}
	swept time.Time
}

// queue is one tenant's requests. It exists while it has any, or has spent running time.
type queue struct {
	watches, inFlight int64
	running           int
	waiting           list.List // of chan struct{}
	// Lists, and watches that read what is stored, each have listBudget. A watch has no
	// deadline, and must not be able to hold up lists.
	lists, readAhead *semaphore.Weighted
	// large has an element for each watch that may send large objects.
	large, largeWanted chan struct{}
	// Watches across workspaces have a budget apart. Others cause their events, and
	// must not be able to use up the running time of the watcher's requests.
	own, across budget
}

type budget struct {
	// paidUntil is when the tenant will have earned the running time that it has used.
	paidUntil time.Time
	// restUntil is when a tenant that is held back has made up for its latest work.
	restUntil time.Time
}

func newScheduler(cores int) *scheduler {
	return &scheduler{cores: cores, now: time.Now, queues: map[Tenant]*queue{}}
}

func (q *queue) counter(limit Limit) *int64 {
	if limit == Watches {
		return &q.watches
	}
	return &q.inFlight
}

// enter counts a request against Requests or Watches. It returns nil at the limit.
func (s *scheduler) enter(t Tenant, limit Limit, most int64) *queue {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.now()
	s.sweep(now)
	q := s.queues[t]
	if q == nil {
		q = &queue{
			lists: semaphore.NewWeighted(listBudget), readAhead: semaphore.NewWeighted(listBudget),
			large: make(chan struct{}, largeWatches), largeWanted: make(chan struct{}),
		}
		s.queues[t] = q
	}
	if *q.counter(limit) >= most {
		return nil
	}
	if *q.counter(limit)++; limit == Requests && q.inFlight <= modestDemand {
		if s.modest[0].queue != q {
			s.modest[1] = s.modest[0]
		}
		s.modest[0].queue, s.modest[0].at = q, now
	}
	return q
}

func (s *scheduler) leave(q *queue, limit Limit) {
	s.mu.Lock()
	defer s.mu.Unlock()
	*q.counter(limit)--
}

func (s *scheduler) sweep(now time.Time) {
	if now.Sub(s.swept) < 10*time.Second {
		return
	}
	s.swept = now
	for t, q := range s.queues {
		if q.inFlight == 0 && q.watches == 0 && q.own.paidUntil.Before(now) && q.across.paidUntil.Before(now) {
			delete(s.queues, t)
		}
	}
}

// earning is how long it takes to earn an amount of running time.
func (s *scheduler) earning(running time.Duration) time.Duration {
	return running * 4 / time.Duration(s.cores)
}

// credit is the debt that a tenant may have without being held back.
func (s *scheduler) credit() time.Duration { return s.earning(burst * time.Duration(s.cores)) }

func (s *scheduler) throttled(q *queue, b *budget, now time.Time) bool {
	other := s.modest[0]
	if other.queue == q {
		other = s.modest[1]
	}
	return b.paidUntil.Sub(now) > s.credit() && now.Sub(other.at) < courtesy
}

// holdsBack spares a tenant with few requests, as finish does.
func (s *scheduler) holdsBack(q *queue) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return q.inFlight > modestDemand && s.throttled(q, &q.own, s.now())
}

func (s *scheduler) seats(q *queue) int {
	if s.throttled(q, &q.own, s.now()) {
		return max(1, s.cores/4)
	}
	return openSeats
}

// seat waits for the request's turn. The caller must call release when it is done.
func (s *scheduler) seat(ctx context.Context, q *queue) (release func(), err error) {
	s.mu.Lock()
	if q.waiting.Len() == 0 && q.running < s.seats(q) {
		q.running++
		s.mu.Unlock()
		return s.hold(q), nil
	}
	turn := make(chan struct{})
	place := q.waiting.PushBack(turn)
	s.mu.Unlock()

	select {
	case <-turn:
		return s.hold(q), nil
	case <-ctx.Done():
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	select {
	case <-turn:
		s.vacate(q)
	default:
		q.waiting.Remove(place)
	}
	return nil, ctx.Err()
}

func (s *scheduler) hold(q *queue) (release func()) {
	began := s.now()
	expiry := time.AfterFunc(lease, func() { s.expire(q) })
	return func() {
		if expiry.Stop() {
			s.finish(q, s.now().Sub(began))
		}
	}
}

// owe counts running time. Debt is capped, so that a tenant that stops is soon forgiven.
func (s *scheduler) owe(b *budget, ran time.Duration, now time.Time) {
	before := max(b.paidUntil.Sub(now), 0)
	debt := before + s.earning(ran)
	// Resting pays off just what a flood spends. Left on the line, it would get all its seats back after each rest.
	if before <= s.credit() && debt > s.credit() {
		debt += burst
	}
	b.paidUntil = now.Add(min(debt, 2*s.credit()))
}

// charge is owe for work on a core, and returns how long the tenant must rest after it.
func (s *scheduler) charge(q *queue, b *budget, ran time.Duration) (rest time.Duration) {
	now := s.now()
	s.owe(b, ran, now)
	if !s.throttled(q, b, now) {
		b.restUntil = now
		return 0
	}
	rest = min(max(b.restUntil.Sub(now), -ran)+s.earning(ran), longestRest)
	b.restUntil = now.Add(rest)
	return rest
}

// spend is charge for those who do not hold the lock.
func (s *scheduler) spend(q *queue, b *budget, ran time.Duration) (rest time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.charge(q, b, ran)
}

func (s *scheduler) expire(q *queue) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.owe(&q.own, lease, s.now())
	s.vacate(q)
}

func (s *scheduler) finish(q *queue, ran time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	// On fewer than four cores even one seat is more than a quarter, so it rests between requests.
	// It also rests for the events that the tenant's watches have yet to get, which slows their cause.
	if rest := s.charge(q, &q.own, ran); rest > 0 && q.inFlight > modestDemand {
		time.AfterFunc(min(rest, lease), func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.vacate(q)
		})
		return
	}
	s.vacate(q)
}

// pace waits for the turn of a watch's event. Its cost is estimated, since the time that it
// takes is mostly the reader's.
func (s *scheduler) pace(ctx context.Context, q *queue, b *budget, bytes int) error {
	rest := s.spend(q, b, eventCost+time.Duration(bytes)*(eventByteCost+garbageCost))
	if rest < time.Millisecond {
		return nil
	}
	select {
	case <-time.After(rest):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *scheduler) vacate(q *queue) {
	for q.running--; q.waiting.Len() > 0 && q.running < s.seats(q); q.running++ {
		close(q.waiting.Remove(q.waiting.Front()).(chan struct{}))
	}
}
