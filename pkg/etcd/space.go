package etcd

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/server/v3/storage/backend"
)

const (
	// minHeadroom is more than clients can write between two commits, when the size is measured.
	minHeadroom = 64 << 20
	// diskReserve is room for etcd's next log segment (64 MB), and for the writes of deletions.
	diskReserve = 96 << 20
	// smallWrite is a size of which the log between two snapshots fits into a segment.
	smallWrite = 16 << 10
	// diskReadingAge is how long a reading of the free disk space is trusted.
	diskReadingAge = 20 * time.Millisecond
)

var errDiskFull = fmt.Errorf("its disk has less than %d MiB free", diskReserve>>20)

// hardQuota is etcd's own quota. There it refuses every put, even those that a deletion needs, so
// it lies well above the limit at which CheckRoom objects.
func hardQuota(limit int64) int64 { return limit + max(limit/4, minHeadroom) }

// space measures the room that the embedded etcd has left.
type space struct {
	backend backend.Backend
	dir     string
	limit   int64
	disk    atomic.Pointer[diskReading]
}

type diskReading struct {
	free  int64
	taken time.Time
}

// CheckRoom says why the store should take nothing new, or returns nil. Writes still succeed, so
// that the caller can let through those that lead to more room. It is cheap enough for each write.
// An external etcd always has room, until it refuses a write itself.
func (c *Connection) CheckRoom() error {
	if c.space == nil {
		return nil
	}
	return c.space.check()
}

// CheckRewrite is CheckRoom for a value of so many bytes that replaces one as large. The data do
// not grow by it, but etcd's log does.
func (c *Connection) CheckRewrite(size int) error {
	if c.space != nil && size > smallWrite && c.space.diskFree() < diskReserve {
		return errDiskFull
	}
	return nil
}

func (s *space) check() error {
	if s.backend.SizeInUse() >= s.limit {
		return errors.New("its data have reached --embedded-etcd-quota-backend-bytes")
	}
	if s.diskFree() < diskReserve {
		return errDiskFull
	}
	return nil
}

func (s *space) diskFree() int64 {
	reading := s.disk.Load()
	if reading == nil || time.Since(reading.taken) > diskReadingAge {
		reading = &diskReading{free: freeBytes(s.dir), taken: time.Now()}
		s.disk.Store(reading)
	}
	return reading.free
}
