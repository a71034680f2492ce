package live

import (
	"maps"
	"sync"
)

// Set is running requests, each with what is needed to judge it again.
type Set[T any] struct {
	mutex sync.Mutex
	conns map[*Conn]T
}

// Add puts a request in the set.
func (s *Set[T]) Add(conn *Conn, grounds T) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if s.conns == nil {
		s.conns = map[*Conn]T{}
	}
	s.conns[conn] = grounds
}

// Remove takes a request out.
func (s *Set[T]) Remove(conn *Conn) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	delete(s.conns, conn)
}

// Len counts the requests.
func (s *Set[T]) Len() int {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	return len(s.conns)
}

// CloseUnless closes every request whose grounds no longer hold.
func (s *Set[T]) CloseUnless(holds func(T) bool) {
	s.mutex.Lock()
	conns := maps.Clone(s.conns)
	s.mutex.Unlock()
	for conn, grounds := range conns {
		if !holds(grounds) {
			conn.Close()
		}
	}
}
