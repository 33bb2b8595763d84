package mirror

import (
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"braid/internal/linux/nlsock"
	"braid/internal/stage/fib"
)

const (
	// probeEvery is how often stale neighbours are checked for use.
	probeEvery = 250 * time.Millisecond
	// rereadEvery catches the sysctls and tc programs, whose changes the kernel does not announce.
	rereadEvery = 3 * time.Second
)

// links is the part of the mirror that follows links, addresses, rules and
// neighbours. It has its own socket and goroutine, so that a long dump of the
// routes does not hold it up.
type links struct {
	*Mirror
	events  *nlsock.Socket
	flags   map[int32]uint32 // of each link, as last announced
	stale   map[*fib.Neighbour]struct{}
	indexes map[string]int // of the links, by each of their names

	linksChanged, rulesChanged, lost bool
}

func (l *links) follow() {
	var probed, reread time.Time
	for l.events.File.SetReadDeadline(probed.Add(probeEvery)) == nil {
		// Take all that is queued before acting on it.
		err := l.events.Receive(true, l.apply)
		for n := 0; err == nil && n < 1024; n++ {
			err = l.events.Receive(false, l.apply)
		}
		switch {
		case errors.Is(err, unix.ENOBUFS):
			l.overruns.Add(1)
			l.lost = true
		case err != nil && !errors.Is(err, unix.EAGAIN) && !errors.Is(err, os.ErrDeadlineExceeded) && l.pause():
			return
		}
		rulesChanged := l.rulesChanged || l.lost
		switch {
		case l.lost:
			l.events.Discard()
			l.requestResync()
			l.lost = l.sync() != nil
		case l.linksChanged || time.Since(reread) > rereadEvery:
			l.linksChanged, l.rulesChanged, reread = l.readLinks() != nil, false, time.Now()
		case l.rulesChanged:
			l.rulesChanged = l.readRules() != nil
		}
		if rulesChanged {
			l.hooks.Routes()
		}
		if time.Since(probed) >= probeEvery {
			probed = time.Now()
			l.probe()
		}
	}
}

func (l *links) sync() error {
	if err := l.readLinks(); err != nil {
		return err
	}
	seen := map[*fib.Neighbour]bool{}
	if err := dump(unix.RTM_GETNEIGH, unix.AF_UNSPEC, unix.SizeofNdMsg, func(m nlsock.Message) { seen[l.applyNeighbour(m)] = true }); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for n := range l.neighbours {
		if !seen[n] {
			l.forget(n)
		}
	}
	return nil
}

func (l *links) apply(m nlsock.Message) {
	switch m.Kind {
	case unix.RTM_NEWNEIGH, unix.RTM_DELNEIGH:
		l.applyNeighbour(m)
	case unix.RTM_NEWLINK, unix.RTM_DELLINK:
		if len(m.Body) < unix.SizeofIfInfomsg || m.Body[0] != unix.AF_UNSPEC {
			return
		}
		// IPv4 routes and nexthop objects go with a link, or revive with it, unannounced.
		index, flags := int32(ne.Uint32(m.Body[4:])), ne.Uint32(m.Body[8:])&(unix.IFF_UP|unix.IFF_LOWER_UP)
		if l.inUse(int(index)) && (m.Kind == unix.RTM_DELLINK || flags != l.flags[index]) {
			l.requestResync()
		}
		if l.flags[index] = flags; m.Kind == unix.RTM_DELLINK {
			delete(l.flags, index)
		}
		l.linksChanged = true
	case unix.RTM_DELADDR:
		l.linksChanged = true
		l.requestResync()
	case unix.RTM_NEWADDR:
		l.linksChanged = true
		// A link's first IPv4 address revives its dead hops.
		if len(m.Body) >= unix.SizeofIfAddrmsg && l.inUse(int(ne.Uint32(m.Body[4:]))) {
			l.requestResync()
		}
	case unix.RTM_NEWNETCONF, unix.RTM_NEWQDISC, unix.RTM_DELQDISC, unix.RTM_NEWTFILTER, unix.RTM_DELTFILTER:
		l.linksChanged = true
	case unix.RTM_NEWRULE, unix.RTM_DELRULE:
		l.rulesChanged = true
	}
}

// inUse reports whether the link was there at the last look, or a route names it.
func (l *links) inUse(index int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.byIndex[index] != nil
}
