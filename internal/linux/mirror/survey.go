package mirror

import (
	"errors"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"braid/internal/linux/nlsock"
	"braid/internal/stage/fib"
)

// Survey is what the host's routes ask of braid.
type Survey struct {
	// Multipath says that braid chooses among the next hops of some route.
	Multipath bool
	// Unmodelled counts the prefixes whose packets are left to Linux, and Example is one of them.
	Unmodelled int
	Example    netip.Prefix
}

// SurveyRoutes reads the kernel's routes once, and judges them as a Mirror would.
func SurveyRoutes() (s Survey, _ error) {
	objects, err := dumpObjects()
	if err != nil {
		return s, err
	}
	var (
		set     routeSet
		current netip.Prefix
		now     = time.Now().UnixMilli()
	)
	judge := func() {
		if len(set.routes) == 0 {
			return
		}
		kind, _, hops := set.choose(objects, now)
		if s.Multipath = s.Multipath || len(hops) > 1; kind == fib.Unmodelled {
			s.Unmodelled, s.Example = s.Unmodelled+1, current
		}
	}
	// A dump has the routes of one prefix and table together.
	err = dump(unix.RTM_GETROUTE, unix.AF_UNSPEC, unix.SizeofRtMsg, func(m nlsock.Message) {
		var r route
		prefix, ok := parseRoute(m.Body, &r)
		if !ok {
			return
		}
		if prefix != current || r.table != set.routes[0].table {
			judge()
			current, set = prefix, routeSet{routes: set.routes[:0], ipv6: prefix.Addr().Is6()}
		}
		set.routes = added(set.routes, &r, unix.NLM_F_APPEND, set.ipv6)
	})
	// On a busy table a few routes may be missed, which a survey can bear.
	if judge(); errors.Is(err, nlsock.ErrInterrupted) {
		err = nil
	}
	return s, err
}
