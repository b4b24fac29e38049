package feed

import (
	"sort"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// The history has to bridge a client's list and its watch, or two watches; a
// watch from further back catches up from etcd.
const (
	historyBytes = 4 << 20
	historyAge   = 5 * time.Second

	// eventOverhead is roughly what an event costs beside its keys and values.
	eventOverhead = 300
)

type record struct {
	event *clientv3.Event
	at    time.Time
}

// history holds the latest events, oldest first.
type history struct {
	records []record
	bytes   int
	// complete is the first revision from which on no event is missing.
	complete int64
}

func sizeOf(event *clientv3.Event) int {
	return eventOverhead + len(event.Kv.Key) + len(event.Kv.Value) + len(event.PrevKv.GetValue())
}

func (h *history) add(event *clientv3.Event, now time.Time) {
	h.records = append(h.records, record{event, now})
	h.bytes += sizeOf(event)
	h.trim(now)
}

func (h *history) trim(now time.Time) {
	for len(h.records) > 0 && (h.bytes > historyBytes || now.Sub(h.records[0].at) > historyAge) {
		oldest := h.records[0].event
		h.bytes -= sizeOf(oldest)
		h.complete = oldest.Kv.ModRevision + 1
		h.records[0] = record{}
		h.records = h.records[1:]
	}
	if len(h.records) == 0 {
		h.records = nil
	}
}

// since returns the records from a revision on, or false if some are gone.
func (h *history) since(revision int64) ([]record, bool) {
	if revision < h.complete {
		return nil, false
	}
	first := sort.Search(len(h.records), func(i int) bool { return h.records[i].event.Kv.ModRevision >= revision })
	return h.records[first:], true
}
