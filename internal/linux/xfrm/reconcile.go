package xfrm

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"braid/internal/base/steering"
	"braid/internal/stage/esp"
	"braid/internal/stage/ipsec"
)

// reconcile carries the associations that the router admits, and no others. A new one is
// ready before any policy names it, and an old one goes only after that, so rekeying loses nothing.
func (f *Follower) reconcile(freshlyRead bool) {
	now, lingering := time.Now(), len(f.retired)
	f.retired = slices.DeleteFunc(f.retired, func(c *carried) bool {
		if now.After(c.until) {
			f.host.Slots[c.Slot].Store(nil)
		}
		return now.After(c.until)
	})
	old, wasLeft := f.carried, f.left
	fresh := f.admit()
	var gone []*carried
	for id, c := range old {
		if f.carried[id] != c {
			c.until, gone = now.Add(linger), append(gone, c)
		}
	}
	if !freshlyRead && len(fresh)+len(gone) == 0 && len(f.retired) == lingering && maps.Equal(wasLeft, f.left) && f.bypassed == f.bypass() {
		return
	}
	f.retired = append(f.retired, gone...)
	if len(fresh) > 0 {
		f.takeOver(fresh, gone)
	}
	if state := f.compile(); freshlyRead {
		f.events.publishReading(state, f.tables.protective())
	} else {
		f.events.publish(state)
	}
	if err := f.steer(nil); err != nil {
		f.log.Warn("cannot tell the BPF programs of the security associations", "error", err)
	}
	for _, c := range gone {
		c.Carried.Store(false)
		_ = c.tend(f.kernel, finally) // most are gone from Linux too
	}
	f.show(wasLeft)
}

// admit fills carried and left anew, and returns the associations that are not yet started.
func (f *Follower) admit() (fresh []*carried) {
	old := f.carried
	f.carried, f.left = make(map[identity]*carried, len(old)), map[identity]string{}
	for i := range f.tables.sas {
		s := &f.tables.sas[i]
		c, inbound := old[s.identity], f.router.IsLocal(s.Dst)
		about, why := f.judge(s, c, inbound)
		if why == "" && (c == nil || c.about != about || inbound != (c.In != nil)) {
			if c, why = f.newCarried(s, about, inbound); why == "" {
				fresh = append(fresh, c)
			}
		}
		if why != "" {
			f.left[s.identity] = why
			continue
		}
		c.limits, f.carried[s.identity] = s.limits, c
	}
	return fresh
}

// judge says why an association is left to Linux, if it is. c is nil unless it is carried now.
func (f *Follower) judge(s *sa, c *carried, inbound bool) (about ipsec.About, why string) {
	about = ipsec.About{Template: s.Template, Version: s.version}
	switch {
	case s.unfit != "":
		return about, s.unfit
	case inbound == f.router.IsLocal(s.Src):
		return about, "it is not between one of the host's addresses and a peer"
	case len(f.carried) >= mostCarried:
		return about, fmt.Sprintf("braid carries at most %d associations", mostCarried)
	case inbound && s.IfID != 0:
		if about.Interface = f.router.Interface(s.IfID); about.Interface == nil || !about.Interface.State().Up {
			return about, fmt.Sprintf("no XFRM interface with the ID %d is up in braid's namespace", s.IfID)
		}
	}
	outer := Outer{Association: s.association(inbound), Inbound: inbound}
	if c != nil {
		outer.Used, c.reviewed = c.packets() != c.reviewed, c.packets()
	}
	return about, f.router.Admit(outer)
}

func (f *Follower) newCarried(s *sa, about ipsec.About, inbound bool) (_ *carried, why string) {
	// The tables may be hours old.
	r, err := f.kernel.read(&s.identity)
	if err != nil {
		return nil, "Linux does not give its sequence numbers: " + err.Error()
	}
	number := r.replay.number()
	if inbound {
		number = r.replay.top()
	}
	shared, err := esp.NewShared(s.association(inbound), s.key, !inbound, number, f.wake)
	if err != nil {
		return nil, err.Error()
	}
	for range len(f.host.Slots) {
		if f.lastSlot++; f.lastSlot != 0 && f.host.Slots[f.lastSlot].Load() == nil {
			shared.Slot = f.lastSlot
			f.host.Slots[shared.Slot].Store(shared)
			return &carried{Shared: shared, identity: s.identity, about: about}, ""
		}
	}
	return nil, "the associations change faster than braid can let them go"
}

// takeOver starts associations while the old policies, and what those name, still hold.
func (f *Follower) takeOver(fresh, gone []*carried) {
	state := f.associations()
	state.Forward, state.Out, state.InUse = f.state.Forward, f.state.Out, true
	f.events.publish(state)
	failure := f.steer(gone)
	for _, c := range fresh {
		err := failure
		if err == nil {
			err = c.start(f.kernel)
		}
		if err != nil {
			delete(f.carried, c.identity)
			f.left[c.identity], c.until, f.retired = "braid could not take it over: "+err.Error(), time.Now().Add(linger), append(f.retired, c)
		}
	}
}

// associations returns a state without policies. What was captured of a retired association is still renumbered.
func (f *Follower) associations() *ipsec.State {
	s := &ipsec.State{Inbound: map[ipsec.ID]*esp.Shared{}, Outbound: map[ipsec.ID]*esp.Shared{}, About: map[uint16]*ipsec.About{}}
	for _, c := range slices.AppendSeq(slices.Clone(f.retired), maps.Values(f.carried)) {
		id := ipsec.ID{Dst: c.Dst, SPI: c.identity.SPI}
		if s.About[c.Slot] = &c.about; c.Out != nil {
			s.Outbound[id] = c.Shared
		} else if c.until.IsZero() {
			s.Inbound[id] = c.Shared
		}
	}
	return s
}

func (f *Follower) compile() *ipsec.State {
	s, carrier := f.associations(), func(s *sa) *carried { return f.carried[s.identity] }
	f.bypassed = f.bypass()
	s.Forward, s.Out = f.tables.compile(dirForward, f.bypassed, f.state.Forward, carrier), f.tables.compile(dirOut, f.bypassed, f.state.Out, carrier)
	s.InUse = len(s.Forward)+len(s.Out)+len(s.About) > 0
	f.state = s
	return s
}

func (f *Follower) steer(also []*carried) error {
	var inbound, outbound []steering.Association
	var peers []netip.Addr
	for _, c := range slices.AppendSeq(slices.Clone(also), maps.Values(f.carried)) {
		if a := (steering.Association{SPI: c.identity.SPI, Port: c.dstPort}); c.Out != nil {
			outbound = append(outbound, a)
		} else {
			inbound, peers = append(inbound, a), append(peers, c.Remote)
		}
	}
	return f.router.Steer(inbound, outbound, peers)
}
