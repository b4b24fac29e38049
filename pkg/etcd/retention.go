package etcd

import "sync"

// retention knows how far back the readers in this process need history.
type retention struct {
	mu      sync.Mutex
	readers map[*func() int64]struct{}
}

// Retain keeps the embedded etcd from compacting past the revision that oldest reports, until
// release is called. An external etcd is compacted by time alone.
func (c *Connection) Retain(oldest func() int64) (release func()) {
	r := &c.retention
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.readers == nil {
		r.readers = map[*func() int64]struct{}{}
	}
	r.readers[&oldest] = struct{}{}
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.readers, &oldest)
	}
}

// limit lowers a revision to one that no reader minds being compacted at.
func (r *retention) limit(revision int64) int64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	for oldest := range r.readers {
		revision = min(revision, (*oldest)())
	}
	return revision
}
