package tenant

import (
	"net/http"
	"sync"
	"time"

	"k8s.io/apiserver/pkg/endpoints/responsewriter"

	"arbor.dev/arbor/pkg/store"
)

// A list of a tenant that is held back rests for listPause after each listSlice. Its reading,
// decoding, sending and collecting would otherwise fill several cores for as long as it takes.
const (
	listSlice = 500 * time.Microsecond
	listPause = time.Millisecond
)

// pausingList is the response of a list, and pauses its decoding too.
type pausingList struct {
	http.ResponseWriter
	scheduler *scheduler
	queue     *queue

	// The caches that a request fills may list side by side.
	mu      sync.Mutex
	resumed time.Time
}

func withPauses(w http.ResponseWriter, req *http.Request, s *scheduler, q *queue) (http.ResponseWriter, *http.Request) {
	l := &pausingList{ResponseWriter: w, scheduler: s, queue: q, resumed: time.Now()}
	return responsewriter.WrapForHTTP1Or2(l), req.WithContext(store.WithPause(req.Context(), l.pause))
}

func (l *pausingList) pause() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Since(l.resumed) < listSlice {
		return
	}
	if l.scheduler.holdsBack(l.queue) {
		time.Sleep(listPause)
	}
	l.resumed = time.Now()
}

func (l *pausingList) Unwrap() http.ResponseWriter { return l.ResponseWriter }

func (l *pausingList) Write(p []byte) (int, error) {
	l.scheduler.spend(l.queue, &l.queue.own, time.Duration(len(p))*garbageCost)
	l.pause()
	return l.ResponseWriter.Write(p)
}
