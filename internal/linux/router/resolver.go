package router

import (
	"encoding/binary"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"braid/internal/base/ring"
	"braid/internal/stage/forward"
)

// askEvery is the least time between two requests for one neighbour.
const askEvery = 100 * time.Millisecond

// resolver has Linux look for the neighbours that parked packets wait for.
type resolver struct {
	wanted *ring.SPSC[forward.Wanted]
	// rung says that the bell, an eventfd, has been written since the ring was last read.
	rung atomic.Bool
	bell *os.File
	fd   int
	one  []byte
}

func startResolver(use func(forward.Wanted)) (*resolver, error) {
	fd, err := unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("create an eventfd: %w", err)
	}
	const slots = 1024
	r := &resolver{wanted: ring.NewSPSC[forward.Wanted](slots), bell: os.NewFile(uintptr(fd), "resolver"), fd: fd, one: binary.NativeEndian.AppendUint64(nil, 1)}
	go r.run(make([]forward.Wanted, slots), use)
	return r, nil
}

// want belongs to the transmitter, which asks again if the ring was full.
func (r *resolver) want(w forward.Wanted) {
	if r.wanted.Push([]forward.Wanted{w}); !r.rung.Swap(true) {
		_, _ = unix.Write(r.fd, r.one) // fails only if the counter is full
	}
}

func (r *resolver) run(batch []forward.Wanted, use func(forward.Wanted)) {
	asked, since := map[forward.Wanted]bool{}, time.Now()
	for count := make([]byte, 8); ; {
		if _, err := r.bell.Read(count); err != nil {
			return
		}
		if time.Since(since) > askEvery {
			clear(asked)
			since = time.Now()
		}
		r.rung.Store(false)
		for _, w := range r.wanted.Pop(batch) {
			if !asked[w] {
				asked[w] = true
				use(w)
			}
		}
	}
}

func (r *resolver) close() { _ = r.bell.Close() }
