// Package recent orders a cache's entries by their last use, and has those dropped
// that nobody uses any more, such as a deleted workspace's.
package recent

import (
	"container/list"
	"sync"
	"time"
)

// Period is the time between sweeps. An unused entry goes after one or two.
const Period = 5 * time.Minute

// List is guarded by its cache's lock. It has a timer only while it has entries.
type List[T any] struct {
	lock sync.Locker
	drop func(T)

	places list.List // most recently used first
	timer  *time.Timer
	sweeps uint
}

// Place is where an entry is in a List.
type Place[T any] struct {
	entry   T
	element *list.Element
	// used is the number of sweeps before the last use, which spares each use a look at the clock.
	used uint
}

// New makes an empty list. It calls drop with the lock held, and drop must Remove the entry.
func New[T any](lock sync.Locker, drop func(T)) *List[T] {
	l := &List[T]{lock: lock, drop: drop}
	l.timer = time.AfterFunc(Period, l.sweep)
	l.timer.Stop()
	return l
}

// Len is the number of entries.
func (l *List[T]) Len() int { return l.places.Len() }

// Add enters an entry as the most recently used.
func (l *List[T]) Add(entry T) *Place[T] {
	if l.Len() == 0 {
		l.timer.Reset(Period)
	}
	p := &Place[T]{entry: entry, used: l.sweeps}
	p.element = l.places.PushFront(p)
	return p
}

// Use makes an entry the most recently used.
func (l *List[T]) Use(p *Place[T]) {
	p.used = l.sweeps
	l.places.MoveToFront(p.element)
}

// Remove takes an entry out.
func (l *List[T]) Remove(p *Place[T]) {
	if l.places.Remove(p.element); l.Len() == 0 {
		l.timer.Stop()
	}
}

// DropOldest drops the least recently used entry. There must be one.
func (l *List[T]) DropOldest() { l.drop(l.oldest().entry) }

func (l *List[T]) oldest() *Place[T] { return l.places.Back().Value.(*Place[T]) }

func (l *List[T]) sweep() {
	l.lock.Lock()
	defer l.lock.Unlock()
	for l.Len() > 0 && l.oldest().used != l.sweeps {
		l.DropOldest()
	}
	if l.sweeps++; l.Len() > 0 {
		l.timer.Reset(Period)
	}
}
