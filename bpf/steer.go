// Package bpf loads braid's kernel programs: the XDP program that steers frames
// to the sockets, and the tc programs on the way to Linux and back.
package bpf

//go:generate ./generate.sh

import (
	"cmp"
	"crypto/rand"
	"encoding/binary"
	"sync/atomic"

	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
)

// outcomeNames follows enum outcome in steer.c.
var outcomeNames = []string{"host", "foreign", "oversize", "no_socket", "guarded", "reopening", "standby"}

// Port is what the XDP program must know of its port.
type Port struct {
	Device netlink.Link
	// Master is the bond that Device is a member of, or nil.
	Master netlink.Link
	// Standby says that Linux accepts nothing on this member, so transit traffic is dropped.
	Standby bool
	// MaxFrame is the longest frame to steer.
	MaxFrame int
	// Guard drops the transit traffic that braid does not take, and keeps the
	// program attached when the process ends.
	Guard bool
	// Claimed drops transit traffic while there is no socket for it.
	Claimed bool
}

// Steering is the XDP program on one port.
type Steering struct {
	objects steerObjects
	config  steerPort
	index   int
	// routed is the index of the device that punts arrive on: Device's, or Master's.
	routed  atomic.Uint32
	generic bool
	// link detaches the program when it is closed, so it must stay referenced.
	// A guard has none: it is attached by netlink, which unlike a pinned link
	// needs no file system that could be unmounted.
	link link.Link
}

// newToken returns a secret that is not zero in its first word.
func newToken() [2]uint32 {
	var b [8]byte
	_, _ = rand.Read(b[:]) // never fails
	return [2]uint32{binary.NativeEndian.Uint32(b[:]) | 1, binary.NativeEndian.Uint32(b[4:])}
}

func (s *Steering) configure(port Port) error {
	routed := cmp.Or(port.Master, port.Device).Attrs()
	s.routed.Store(uint32(routed.Index))
	copy(s.config.Mac[:], routed.HardwareAddr)
	s.config.Index, s.config.MaxFrame = uint32(routed.Index), uint16(port.MaxFrame)
	s.config.Guard, s.config.Claimed, s.config.Standby = flag(port.Guard), flag(port.Claimed), flag(port.Standby)
	return s.objects.Port.Put(uint32(0), &s.config)
}

func flag(on bool) uint8 {
	if on {
		return 1
	}
	return 0
}

// Generic reports whether the program runs in generic mode, after the kernel
// has built a socket buffer.
func (s *Steering) Generic() bool { return s.generic }

// SetSocket steers a queue's frames to an AF_XDP socket, until that is closed.
func (s *Steering) SetSocket(queue, fd int) error {
	return s.objects.Sockets.Put(uint32(queue), uint32(fd))
}

// ClearSocket stops steering a queue's frames.
func (s *Steering) ClearSocket(queue int) error { return s.objects.Sockets.Delete(uint32(queue)) }

// Outcomes counts the frames that were not steered, by the reason.
func (s *Steering) Outcomes() map[string]uint64 {
	counts := map[string]uint64{}
	for i, name := range outcomeNames {
		var perCPU []uint64
		if s.objects.Outcomes.Lookup(uint32(i), &perCPU) != nil {
			continue
		}
		for _, n := range perCPU {
			counts[name] += n
		}
	}
	return counts
}
