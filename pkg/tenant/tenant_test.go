package tenant

import (
	"context"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kcp-dev/logicalcluster/v3"

	"arbor.dev/arbor/pkg/home"
)

func TestOf(t *testing.T) {
	policy := Policy{HomeOf: home.NewOptions().Layout.HomeOf}
	for path, want := range map[string]Tenant{
		"root":                    {},
		"root:acme":               {Name: "root:acme"},
		"root:acme:web:a:b:c":     {Name: "root:acme"},
		"root:users2:kq:wf:adam":  {Name: "root:users2"},
		"root:users":              {},
		"root:users:kq:wf":        {},
		"root:users:kq:wf:adam":   {Name: "root:users:kq:wf:adam", home: true},
		"root:users:kq:wf:adam:x": {Name: "root:users:kq:wf:adam", home: true},
	} {
		if got, ok := policy.Of(logicalcluster.NewPath(path)); ok != (want.Name != "") || (ok && got != want) {
			t.Errorf("%s: got %+v, %v", path, got, ok)
		}
	}
}

func TestLimitsFlag(t *testing.T) {
	limits := DefaultLimits()
	if err := limits.Set("watches=10, bytes=1.5Gi,objects=2k"); err != nil {
		t.Fatal(err)
	}
	if got, want := limits.String(), "requests=512,watches=10,workspaces=120000,objects=2000,bytes=1536Mi,write-rate=8Mi"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	for text, want := range map[string]string{"pods=1": "no limit", "bytes=1GB": "such as", "watches=0": "above 0", "watches": "whole number", "objects=0.5": "whole"} {
		if err := limits.Set(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v", text, err)
		}
	}
}

// client sends one request after another, each running for 10 ms, until ctx ends.
func client(ctx context.Context, s *scheduler, name string, served chan<- string) {
	for ctx.Err() == nil {
		q := s.enter(Tenant{Name: name}, Requests, 1000)
		if release, err := s.seat(ctx, q); err == nil {
			time.Sleep(10 * time.Millisecond)
			release()
			served <- name
		}
		s.leave(q, Requests)
	}
}

// ratesOf returns each tenant's requests in the last second of three, in fake time.
func ratesOf(t *testing.T, cores int, clients map[string]int) map[string]int {
	rates := map[string]int{}
	synctest.Test(t, func(t *testing.T) {
		s, served := newScheduler(cores), make(chan string, 1<<16)
		ctx, cancel := context.WithCancel(t.Context())
		for name, n := range clients {
			for range n {
				go client(ctx, s, name, served)
			}
		}
		time.Sleep(2*time.Second + time.Millisecond)
		for len(served) > 0 {
			<-served
		}
		time.Sleep(time.Second)
		for len(served) > 0 {
			rates[<-served]++
		}
		cancel()
		time.Sleep(time.Minute)
		synctest.Wait()
		for name, q := range s.queues {
			if q.running != 0 || q.inFlight != 0 || q.waiting.Len() != 0 {
				t.Errorf("%v is left with %+v", name, q)
			}
		}
		if s.enter(Tenant{}, Watches, 1); len(s.queues) != 1 {
			t.Errorf("%d idle tenants are remembered", len(s.queues)-1)
		}
	})
	return rates
}

func TestOnlyAFloodBesideAModestTenantIsSlowed(t *testing.T) {
	for name, c := range map[string]struct {
		cores         int
		clients, want map[string]int
	}{
		"alone":             {2, map[string]int{"flood": 16}, map[string]int{"flood": 1600}},
		"two floods":        {2, map[string]int{"a": 16, "b": 16}, map[string]int{"a": 1600, "b": 1600}},
		"two modest":        {2, map[string]int{"a": 1, "b": 1}, map[string]int{"a": 100, "b": 100}},
		"on two cores":      {2, map[string]int{"flood": 16, "modest": 1}, map[string]int{"flood": 50, "modest": 100}},
		"on sixteen cores":  {16, map[string]int{"flood": 200, "modest": 1}, map[string]int{"flood": 400, "modest": 100}},
		"beyond open seats": {2, map[string]int{"flood": 200}, map[string]int{"flood": 100 * openSeats}},
	} {
		got := ratesOf(t, c.cores, c.clients)
		for tenant, want := range c.want {
			if got[tenant] != want {
				t.Errorf("%s: got %v, want %v", name, got, c.want)
			}
		}
	}
}

func TestStuckRequestsGiveUpTheirSeats(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, began := newScheduler(2), time.Now()
		for range openSeats + 1 {
			if _, err := s.seat(t.Context(), s.enter(Tenant{}, Requests, 1000)); err != nil {
				t.Fatal(err)
			}
		}
		if waited := time.Since(began); waited != lease {
			t.Errorf("the last request waited %s, want %s", waited, lease)
		}
		time.Sleep(time.Minute)
	})
}

func TestEventsOfAFloodAreSlowedBesideAModestTenant(t *testing.T) {
	// An event of this size counts as a millisecond.
	const size, watches, each = int((time.Millisecond - eventCost) / (eventByteCost + garbageCost)), 100, 100
	// Beside a modest tenant, two seconds are in hand, and the other eight go at half a core.
	for beside, want := range map[bool]time.Duration{false: 0, true: 16 * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			s, began := newScheduler(2), time.Now()
			ctx, cancel := context.WithCancel(t.Context())
			if beside {
				go client(ctx, s, "modest", make(chan string, 1<<16))
				synctest.Wait()
			}
			var readers sync.WaitGroup
			for range watches {
				q := s.enter(Tenant{Name: "flood"}, Watches, watches)
				readers.Go(func() {
					for range each {
						if err := s.pace(ctx, q, &q.own, size); err != nil {
							t.Error(err)
						}
					}
				})
			}
			readers.Wait()
			if took := time.Since(began); (took - want).Abs() > want/20 {
				t.Errorf("beside a modest tenant: %v; the events took %s, want %s", beside, took, want)
			}
			cancel()
			time.Sleep(time.Minute)
		})
	}
}

func TestNoEventWaitsLong(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newScheduler(2)
		ctx, cancel := context.WithCancel(t.Context())
		go client(ctx, s, "modest", make(chan string, 1<<16))
		var q *queue
		for range openSeats {
			q = s.enter(Tenant{Name: "stuck"}, Requests, 1000)
			if _, err := s.seat(ctx, q); err != nil {
				t.Fatal(err)
			}
		}
		time.Sleep(lease + time.Millisecond)
		wait := func(size int, most time.Duration) {
			began := time.Now()
			if err := s.pace(ctx, q, &q.own, size); err != nil || time.Since(began) > most {
				t.Errorf("an event of %d bytes waited %s: %v", size, time.Since(began), err)
			}
		}
		// Requests that were stuck have used no core.
		wait(1000, time.Millisecond)
		var readers sync.WaitGroup
		for range 1000 {
			readers.Go(func() { wait(largestObject, longestRest) })
		}
		readers.Wait()
		cancel()
		time.Sleep(time.Minute)
	})
}

func TestEventsAcrossWorkspacesTakeNoSeats(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newScheduler(2)
		q := s.enter(Tenant{Name: "provider"}, Watches, 1)
		s.enter(Tenant{Name: "consumer"}, Requests, 1)
		if rest := s.charge(q, &q.across, time.Minute); rest == 0 || s.seats(q) != openSeats {
			t.Errorf("its watches rest for %s, and it has %d seats", rest, s.seats(q))
		}
	})
}
