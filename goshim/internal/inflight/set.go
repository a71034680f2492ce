package inflight

import "sync"

// Set holds something of each of some running requests.
type Set[T comparable] struct {
	mutex sync.Mutex
	// Most of a large table's routes have one request at a time, and so need no map for the garbage
	// collector to walk.
	first  T
	others map[T]struct{}
}

// Add takes anything but the zero value.
func (s *Set[T]) Add(member T) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	var none T
	if s.first == none {
		s.first = member
		return
	}
	if s.others == nil {
		s.others = map[T]struct{}{}
	}
	s.others[member] = struct{}{}
}

// Remove does nothing for one that is not there.
func (s *Set[T]) Remove(member T) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	var none T
	if s.first == member {
		s.first = none
	} else {
		delete(s.others, member)
	}
}

// Len counts the members.
func (s *Set[T]) Len() int {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	var none T
	if s.first == none {
		return len(s.others)
	}
	return len(s.others) + 1
}

// Members returns those of this moment.
func (s *Set[T]) Members() (members []T) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	var none T
	if s.first != none {
		members = append(members, s.first)
	}
	for member := range s.others {
		members = append(members, member)
	}
	return members
}
