package dataplane

import (
	"encoding/binary"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sys/cpu"
	"golang.org/x/sys/unix"
)

// The states of a core.
const (
	awake uint32 = iota
	sleeping
	waitingForRoom // asleep, with a dispatcher that wants to hear of any progress
)

// bell wakes a core. While the core is awake, ringing costs one load.
type bell struct {
	_      cpu.CacheLinePad
	state  atomic.Uint32
	fd     int
	opened time.Time
	rung   atomic.Int64
	count  [8]byte
	_      cpu.CacheLinePad
}

func (b *bell) open() (err error) {
	b.opened = time.Now()
	if b.fd, err = unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC); err != nil {
		return fmt.Errorf("create an eventfd: %w", err)
	}
	return nil
}

func (b *bell) close() { _ = unix.Close(b.fd) }

var one = binary.NativeEndian.AppendUint64(nil, 1)

// ring announces new work.
func (b *bell) ring() {
	if b.state.Load() != awake && b.state.Swap(awake) != awake {
		b.rung.Store(int64(time.Since(b.opened)))
		_, _ = unix.Write(b.fd, one) // fails only if the counter is full, and so rung already
	}
}

// nudge announces that room has become free.
func (b *bell) nudge() {
	if b.state.Load() == waitingForRoom {
		b.ring()
	}
}

// silence returns how long ago the bell was rung.
func (b *bell) silence() time.Duration {
	_, _ = unix.Read(b.fd, b.count[:])
	return time.Since(b.opened) - time.Duration(b.rung.Load())
}
