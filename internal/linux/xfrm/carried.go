package xfrm

import (
	"math"
	"sync/atomic"
	"time"

	"braid/internal/stage/esp"
	"braid/internal/stage/ipsec"
)

const (
	// leastRaise is more than Linux can send between braid's reading and writing of its counter.
	// To lower that would have it use a nonce again.
	leastRaise = 1 << 20
	// rekeyAt is the share of its numbers at which the daemon is asked to replace an association.
	rekeyAt = 0.7
)

// records are Linux's of its associations.
type records interface {
	read(*identity) (record, error)
	write(*identity, record) error
	askForRekey(*identity) error
}

// carried is an association that braid has taken over. It keeps Linux's record of that up to date.
type carried struct {
	*esp.Shared
	identity
	about  ipsec.About
	limits [2][2]uint64
	// written is the packets and the bytes that braid has added to Linux's counts.
	written [2]uint64
	// tended and reviewed are the packets of the association at those times.
	tended, reviewed uint64
	// until is when the last packet that names its slot must be gone, once it is retired.
	until time.Time

	// Outbound, counter is Linux's as last seen, and reserved what it was last raised to.
	counter, reserved uint64
	// numbered counts Linux's own packets. behind says that some have been missing from the
	// captured ones at every look since the last whole second.
	numbered      uint64
	behind        bool
	askedForRekey bool
	// Inbound, promised is the top that Linux's window is to get next.
	promised uint64
}

// start takes over from Linux's numbers. The association's packets must already come to braid.
func (c *carried) start(k records) error {
	r, err := k.read(&c.identity)
	if err != nil {
		return err
	}
	if c.In != nil {
		c.Floor.Store(r.replay.top())
		return c.tend(k, sometime)
	}
	c.counter = r.replay.number()
	c.Floor.Store(c.counter)
	c.Follows.Store(c.counter)
	if err = c.tend(k, sometime); err == nil {
		c.Carried.Store(true)
	}
	return err
}

// occasion is why an association is tended.
type occasion int

const (
	sometime occasion = iota
	// eachTick is long after all packets that were under way at the one before have left.
	eachTick
	// eachSecond is a tick too.
	eachSecond
	// finally is when no more packets come to braid.
	finally
)

func (c *carried) packets() uint64 {
	all, _ := c.Used()
	return all[0]
}

func (c *carried) needsTending(o occasion) bool {
	return o >= eachSecond || c.packets() != c.tended || o == eachTick && c.promised != 0
}

func (c *carried) tend(k records, o occasion) error {
	r, err := k.read(&c.identity)
	if err != nil {
		return err
	}
	var change record
	all, viaLinux := c.Used()
	own := [2]uint64{all[0] - viaLinux[0], all[1] - viaLinux[1]}
	// A captured packet is in viaLinux before it is in all.
	if int64(own[0]-c.written[0]) > 0 && int64(own[1]-c.written[1]) > 0 {
		change.used = r.used
	} else {
		own = c.written
	}
	reached := o == eachSecond
	for what, alarm := range []*atomic.Uint64{&c.AlarmPackets, &c.AlarmBytes} {
		before := r.count(what)
		r.add(what, own[what]-c.written[what])
		next := uint64(unlimited)
		for _, limit := range c.limits[what] {
			if reached = reached || before < limit && limit <= r.count(what); limit > r.count(what) && limit < math.MaxInt64 {
				next = min(next, all[what]+limit-r.count(what))
			}
		}
		alarm.Store(next)
	}
	if c.In != nil {
		change.replay = c.moveWindow(r.replay, o)
		err = k.write(&c.identity, change)
	} else {
		err = c.keepAhead(k, r.replay, change, o)
	}
	if err != nil {
		return err
	}
	if c.tended, c.written = all[0], own; reached {
		c.Sample.Store(true)
	}
	return nil
}

// moveWindow returns what Linux's window should become, if it should change. The packets
// that braid hands to Linux get numbers above a new top a tick before the window has it.
func (c *carried) moveWindow(r replay, o occasion) (change replay) {
	top := r.top()
	if o == finally {
		c.promised = c.Number()
	}
	if o != sometime && c.promised > top && c.Window > 0 {
		r.setTop(c.promised)
		change, top = r, c.promised
	}
	if o != sometime {
		if c.promised = c.Number(); c.promised <= top || c.Window == 0 {
			c.promised = 0
		}
	}
	c.Linux.Store(max(top, c.promised, c.Linux.Load()))
	return change
}

// keepAhead raises Linux's counter before braid's numbers reach it.
func (c *carried) keepAhead(k records, r replay, change record, o occasion) error {
	counter := r.number()
	c.numbered += counter - min(c.counter, counter)
	// A packet that was not captured may have reached the peer with Linux's number. braid's would then be too old.
	captured := c.Captured()
	c.behind = c.behind && c.numbered > captured
	escaped := o == eachSecond && c.behind
	if escaped || c.numbered < captured {
		c.numbered = captured
	}
	if o == eachSecond {
		c.behind = c.numbered > captured
	}
	last := max(c.Number(), c.Floor.Load())
	if escaped {
		last = counter
	}
	reserved := c.reserved
	if wanted, soon := c.Wants(last, reserved); o != finally && (soon || counter < reserved) {
		if reserved = max(wanted, counter+min(leastRaise, c.LastNumber()-counter)); reserved > counter {
			r.setNumber(reserved)
			change.replay = r
		}
	}
	if err := k.write(&c.identity, change); err != nil {
		return err
	}
	c.counter, c.reserved = max(counter, reserved), reserved
	c.Linux.Store(c.counter)
	if c.Reserve(reserved); escaped {
		c.Floor.Store(counter)
	}
	if !c.askedForRekey && float64(c.counter) > rekeyAt*float64(c.LastNumber()) {
		c.askedForRekey = k.askForRekey(&c.identity) == nil
	}
	return nil
}
