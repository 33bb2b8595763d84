// Package xfrm keeps an ipsec.Host equal to the kernel's IPsec state, and takes over the
// security associations that braid can do. The IKE daemon notices nothing: Linux keeps each
// association, with counts that are current, and with numbers from which it could carry on.
package xfrm

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"braid/internal/base/steering"
	"braid/internal/stage/esp"
	"braid/internal/stage/fib"
	"braid/internal/stage/ipsec"
)

const (
	// tickEvery is how often Linux's records are written. With very many associations it is
	// stretched, so that this takes no more than 1/busyShare of a CPU.
	tickEvery, busyShare = 200 * time.Millisecond, 5
	// Every reviewTicks the router is asked again about each association.
	reviewTicks, secondTicks = 2, 5
	// linger is longer than any packet stays in the pipeline.
	linger = 10 * time.Second
	// mostCarried bounds the associations that braid takes over.
	mostCarried = 16384
)

// Outer describes the packets of an association on the wire.
type Outer struct {
	esp.Association
	Inbound bool
	// Used says that braid has carried some since it last asked.
	Used bool
}

// Router is what the follower asks of the router around it. Only Run calls it.
type Router interface {
	IsLocal(addr netip.Addr) bool
	// Interface returns the XFRM interface with an ID, or nil.
	Interface(ifID uint32) *fib.Link
	// Admit gets ready to carry an association, or says why it cannot.
	Admit(Outer) (why string)
	// Steer has the packets of these associations, and fragments from these peers, come to braid.
	Steer(inbound, outbound []steering.Association, peers []netip.Addr) error
	// Show gets the tunnels after each change.
	Show([]Tunnel)
}

// Follower follows the kernel while Run runs.
type Follower struct {
	host   *ipsec.Host
	log    *slog.Logger
	kernel kernel
	events *events
	// bypass reports whether braid skips the firewall.
	bypass       func() bool
	wake, review chan struct{}

	router   Router
	tables   tables
	state    *ipsec.State
	bypassed bool
	carried  map[identity]*carried
	// left says why the others are Linux's.
	left     map[identity]string
	retired  []*carried
	lastSlot uint16
}

// Open gives the host the present policies, and leaves all that they protect to Linux. It must
// come before the pipeline starts. On a kernel without IPsec, the error is errors.ErrUnsupported.
func Open(host *ipsec.Host, bypass func() bool, log *slog.Logger) (_ *Follower, err error) {
	f := &Follower{
		host: host, log: log, bypass: bypass, wake: make(chan struct{}, 1), review: make(chan struct{}, 1),
		state: &ipsec.State{}, carried: map[identity]*carried{},
	}
	if f.kernel, err = dial(); errors.Is(err, unix.EPROTONOSUPPORT) {
		return nil, errors.ErrUnsupported
	} else if err != nil {
		return nil, err
	}
	if f.events, err = openEvents(host); err != nil {
		f.kernel.Close()
		return nil, err
	}
	go f.events.run()
	if err := f.read(); err != nil {
		f.Close()
		return nil, err
	}
	f.events.publishReading(f.compile(), f.tables.protective())
	return f, nil
}

// Close gives Linux the last counts and numbers. It is for when Run has returned and the pipeline has stopped.
func (f *Follower) Close() {
	f.tend(finally)
	f.events.close()
	f.kernel.Close()
}

// Review has the router asked again about each association. Any goroutine may call it.
func (f *Follower) Review() { signal(f.review) }

// Run carries what the router admits, until ctx ends.
func (f *Follower) Run(ctx context.Context, router Router) {
	f.router = router
	f.refresh()
	tick := time.NewTimer(tickEvery)
	defer tick.Stop()
	for ticks := 1; ; {
		select {
		case <-ctx.Done():
			return
		case <-f.events.stale:
			f.refresh()
		case <-f.review:
			f.reconcile(false)
		case <-f.wake:
			f.tend(sometime)
		case <-tick.C:
			began := time.Now()
			if ticks++; ticks%secondTicks == 0 {
				f.tend(eachSecond)
			} else {
				f.tend(eachTick)
			}
			took := time.Since(began)
			if ticks%reviewTicks == 0 {
				f.reconcile(false)
			}
			tick.Reset(max(tickEvery, busyShare*took))
		}
	}
}

func (f *Follower) read() error {
	f.events.beginReading()
	t, err := f.kernel.tables()
	if err != nil {
		return err
	}
	if updated := f.events.endReading(); len(updated) > 0 {
		missing := map[uint32]bool{}
		for _, index := range updated {
			missing[index] = true
		}
		for _, p := range t.policies {
			delete(missing, p.index)
		}
		t.policies = append(t.policies, slices.DeleteFunc(slices.Clone(f.tables.policies), func(p policy) bool { return !missing[p.index] })...)
		arrange(t.policies)
	}
	f.tables = t
	return nil
}

func (f *Follower) refresh() {
	if err := f.read(); err != nil {
		f.log.Warn("traffic under changed IPsec policies is left to Linux; trying again", "error", err)
		time.AfterFunc(time.Second, func() { signal(f.events.stale) })
		return
	}
	f.reconcile(true)
}

// tend skips an association that has just gone, as its event is on the way.
func (f *Follower) tend(o occasion) {
	for _, c := range f.carried {
		if !c.needsTending(o) {
			continue
		}
		if err := c.tend(f.kernel, o); err != nil && !errors.Is(err, unix.ESRCH) && !errors.Is(err, unix.EINVAL) {
			f.log.Warn("cannot update Linux's record of a security association", "spi", c.identity.SPI, "error", err)
		}
	}
}
