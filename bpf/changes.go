package bpf

import (
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"syscall"

	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"braid/internal/base/mem"
)

// PolicyChanges counts the changes of Linux's IPsec policies as they are announced
// on a socket. It is for braid's own router, and lasts as long as the process.
type PolicyChanges struct {
	// Count has risen by the time that the kernel acknowledges a change.
	Count      *atomic.Uint64
	objects    changesObjects
	protective table[uint32, uint8]
}

// CountPolicyChanges attaches the counter to a netlink socket.
func CountPolicyChanges(socket syscall.Conn) (*PolicyChanges, error) {
	c := new(PolicyChanges)
	if err := loadChangesObjects(&c.objects, nil); err != nil {
		return nil, fmt.Errorf("load the filter for IPsec's events: %w", err)
	}
	memory, err := unix.Mmap(c.objects.Count.FD(), 0, os.Getpagesize(), unix.PROT_READ, unix.MAP_SHARED)
	if err == nil {
		err = link.AttachSocketFilter(socket, c.objects.BraidChanges)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("attach the filter for IPsec's events: %w", err), c.objects.Close())
	}
	c.Count, c.protective.Map = &mem.Words64(memory)[0], c.objects.Protective
	return c, nil
}

// Exempt has updates of the policies with these indexes go uncounted.
func (c *PolicyChanges) Exempt(indexes []uint32) error {
	wanted := make(map[uint32]uint8, len(indexes))
	for _, index := range indexes {
		wanted[index] = 1
	}
	return c.protective.become(wanted)
}
