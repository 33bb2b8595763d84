package dataplane

import (
	"sync/atomic"

	"golang.org/x/sys/cpu"
)

// seat says which core runs a role. The role's state belongs to that core, which
// passes it on only between two steps.
type seat struct {
	_ cpu.CacheLinePad
	// home is the core that the placement names.
	home *core
	// holder is written by the holder alone, and wanted by the dispatcher's core.
	holder, wanted atomic.Pointer[core]
	_              cpu.CacheLinePad
}

func (s *seat) place(home *core) {
	s.home = home
	s.holder.Store(home)
	s.wanted.Store(home)
}

func (s *seat) heldBy(c *core) bool { return s.holder.Load() == c }

// keep reports whether c may run the role now. If another core is to have the
// role, c passes it on.
func (s *seat) keep(c *core) bool {
	if !s.heldBy(c) {
		return false
	}
	next := s.wanted.Load()
	if next != c {
		s.holder.Store(next)
		next.bell.ring()
	}
	return next == c
}

func (s *seat) moveTo(c *core) {
	s.wanted.Store(c)
	s.ring()
}

// ring announces new work for the role.
func (s *seat) ring() { s.holder.Load().bell.ring() }
