package tenant

import (
	"context"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
)

func TestLargeWatchesTakeTurns(t *testing.T) {
	const extra = 10
	synctest.Test(t, func(t *testing.T) {
		s := newScheduler(2)
		var open, served atomic.Int64
		for range largeWatches + extra {
			request, returned := context.WithCancel(t.Context())
			share := &watchShare{scheduler: s, queue: s.enter(Tenant{}, Watches, 1000), request: request}
			go func() {
				defer returned()
				wanted, err := share.Enlarge(request)
				if served.Add(1); err != nil || open.Add(1) > largeWatches {
					t.Errorf("%d are open: %v", open.Load(), err)
				}
				select {
				case <-wanted:
				case <-request.Done():
				}
				open.Add(-1)
			}()
		}
		time.Sleep(time.Minute)
		if served.Load() != largeWatches+extra || open.Load() != largeWatches {
			t.Errorf("%d were served, and %d are still open", served.Load(), open.Load())
		}
	})
}

func TestWatchesThatReadAheadHoldUpNoList(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newScheduler(2)
		share := &watchShare{queue: s.enter(Tenant{}, Watches, 1000), stored: listBudget / 2}
		for i := range 5 {
			if _, err := share.Reserve(t.Context(), 1000); apierrors.IsTooManyRequests(err) != (i == 4) {
				t.Errorf("watch %d: got %v", i, err)
			}
		}
		if !share.queue.lists.TryAcquire(listBudget) {
			t.Error("the watches have taken from the lists' budget")
		}
	})
}

func TestOnlyTheListsOfAFloodPause(t *testing.T) {
	const pieces = 10
	for requests, want := range map[int]time.Duration{modestDemand: 0, modestDemand + 1: pieces * listPause} {
		synctest.Test(t, func(t *testing.T) {
			s := newScheduler(2)
			var q *queue
			for range requests {
				q = s.enter(Tenant{Name: "busy"}, Requests, 1000)
			}
			s.enter(Tenant{Name: "modest"}, Requests, 1000)
			s.spend(q, &q.own, time.Minute)
			w, _ := withPauses(httptest.NewRecorder(), httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil), s, q)
			began := time.Now()
			for range pieces {
				time.Sleep(listSlice)
				_, _ = w.Write([]byte("piece"))
			}
			if paused := time.Since(began) - pieces*listSlice; paused != want {
				t.Errorf("with %d requests in flight a list paused for %s, want %s", requests, paused, want)
			}
		})
	}
}
