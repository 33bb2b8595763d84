package bpf

import (
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"braid/internal/base/mem"
)

// policeBurst is the depth of the bucket. A policer drops in runs, after which TCP
// often waits out a timeout of 200 ms, and the bucket must hold that time's tokens.
const policeBurst = 200 * time.Millisecond

// The words of struct bucket.
const (
	bucketPerByte = iota
	bucketOverhead
	bucketMPU
	bucketBurst
	bucketFull
	bucketUsed
	bucketDropped
)

// Policer holds what Linux forwards out of one device to a rate. The host's own
// traffic passes freely. The policer lasts as long as the process.
type Policer struct {
	objects policeObjects
	bucket  []atomic.Uint64
	link    link.Link
	settled uint64 // bucketUsed at the last Settle
}

// NewPolicer loads the program, and attaches it nowhere.
func NewPolicer() (*Policer, error) {
	p := new(Policer)
	if err := loadPoliceObjects(&p.objects, nil); err != nil {
		return nil, fmt.Errorf("load the policer: %w", err)
	}
	own(p.objects.BraidPolice)
	memory, err := unix.Mmap(p.objects.Bucket.FD(), 0, os.Getpagesize(), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("map the policer's bucket: %w", err), p.objects.Close())
	}
	p.bucket = mem.Words64(memory)
	p.bucket[bucketBurst].Store(uint64(policeBurst))
	return p, nil
}

// Police moves the policer to the device with this index, or to none if that is 0,
// and sets its rate in bytes per second. A frame counts as its length plus overhead,
// and as at least mpu. Before Linux 6.6 the error is errors.ErrUnsupported.
func (p *Policer) Police(index int, rate float64, overhead, mpu int) error {
	if p.link != nil && (index == 0 || p.device() != index) {
		_ = p.link.Close() // which detaches, whatever it returns
		p.link = nil
	}
	if index == 0 {
		return nil
	}
	p.bucket[bucketOverhead].Store(uint64(overhead))
	p.bucket[bucketMPU].Store(uint64(mpu))
	if perByte := uint64(float64(time.Second<<16) / rate); p.bucket[bucketPerByte].Swap(perByte) != perByte {
		p.bucket[bucketFull].Store(0)
	}
	if p.link != nil {
		return nil
	}
	attached, err := link.AttachTCX(link.TCXOptions{Interface: index, Program: p.objects.BraidPolice, Attach: ebpf.AttachTCXEgress, Anchor: link.Tail()})
	if errors.Is(err, link.ErrNotSupported) {
		return errors.ErrUnsupported
	} else if err != nil {
		return fmt.Errorf("attach the policer: %w", err)
	}
	p.link = attached
	return nil
}

// device asks the kernel, because a device that was deleted may return with its old index.
func (p *Policer) device() int {
	info, err := p.link.Info()
	if err != nil || info.TCX() == nil {
		return 0
	}
	return int(info.TCX().Ifindex)
}

// Settle takes some of the link's time out of the bucket, and returns the time that
// Linux has used since the last call. Only one goroutine may call it.
func (p *Policer) Settle(claimed time.Duration) (used time.Duration) {
	if claimed > 0 {
		p.bucket[bucketFull].Add(uint64(claimed))
	}
	before := p.settled
	p.settled = p.bucket[bucketUsed].Load()
	return time.Duration(p.settled - before)
}

// Dropped returns the number of packets that were over the rate.
func (p *Policer) Dropped() uint64 { return p.bucket[bucketDropped].Load() }
