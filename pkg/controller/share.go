package controller

import "sync"

// shares counts the workers that each owner has, and keeps the keys that are over its share.
type shares[K comparable] struct {
	mu     sync.Mutex
	owners map[string]*share[K]
}

type share[K comparable] struct {
	running int
	parked  []K
}

// take reports whether the owner may have one more worker. If not, the key is parked.
func (s *shares[K]) take(owner string, key K, most int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.owners == nil {
		s.owners = map[string]*share[K]{}
	}
	if s.owners[owner] == nil {
		s.owners[owner] = &share[K]{}
	}
	own := s.owners[owner]
	if own.running == most {
		own.parked = append(own.parked, key)
		return false
	}
	own.running++
	return true
}

// next hands a worker that has finished the owner's next parked key, or else takes the worker back.
func (s *shares[K]) next(owner string) (key K, ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	own := s.owners[owner]
	if len(own.parked) > 0 {
		key, own.parked = own.parked[0], own.parked[1:]
		return key, true
	}
	if own.running--; own.running == 0 {
		delete(s.owners, owner)
	}
	return key, false
}
