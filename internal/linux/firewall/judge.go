package firewall

import (
	"math"
	"slices"
	"strings"

	"braid/internal/stage/track"
)

// The priorities at which Linux changes what rules see. A chain of the very
// same priority may run on either side.
const (
	priorityConntrack = -200
	priorityDNAT      = -100
	prioritySNAT      = 100
)

// Judge says what the ruleset does with the plain packets of a flow. A flow
// with no In or no Out is the host's own, as an SA's outer packets are, and must
// not be translated. Routes may be nil.
func (r *Ruleset) Judge(f *Flow, routes Routes) Judgement {
	w := walk{ruleset: r, flow: f, routes: routes, budget: maxSteps}
	w.path()
	w.judgement.UsedRoutes = w.usedRoutes
	return w.judgement
}

// PerPacketRules lists the rules that may keep some established connection with
// Linux although they need not drop it: those that must see every packet, and
// those that drop by something that differs from packet to packet.
func (r *Ruleset) PerPacketRules() (found []Judgement) {
	for _, family := range []families{ipv4, ipv6} {
		for _, protocol := range []uint8{track.TCP, track.UDP} {
			t := track.Tuple{Protocol: protocol}
			f := Flow{Arrives: t, Leaves: t, In: &Device{}, Out: &Device{}, Conntrack: Conntrack{State: Established, Unseen: true}}
			w := walk{ruleset: r, flow: &f, budget: 16 * maxSteps, survey: family, found: found}
			w.path()
			found = w.found
		}
	}
	return found
}

// view is a packet's surroundings in one base chain.
type view struct {
	hook    hook
	tuple   track.Tuple
	in, out *Device
	// slave is the device that the packet came by, if in is its VRF.
	slave   *Device
	tracked bool
	// tagged says that a VLAN tag may hide the IP header.
	tagged bool
	// unsure says that the packet may never meet the chain looking like this.
	unsure bool
}

// path takes the packet through the hooks, until a chain does not accept it.
func (w *walk) path() {
	f := w.flow
	if w.family = w.survey; w.survey == 0 {
		if w.family = ipv6; f.Arrives.Src.Addr().Is4() {
			w.family = ipv4
		}
	}
	routed := track.Tuple{Src: f.Arrives.Src, Dst: f.Leaves.Dst, Protocol: f.Arrives.Protocol}
	v := view{tuple: f.Arrives, in: f.In}
	if f.In != nil {
		w.device(ingress, f.In, v)
		w.prerouting(v, routed)
		v.tuple = routed
		if f.In.VRF != nil {
			v.in, v.slave, v.tracked = f.In.VRF, f.In, true
			w.chains(prerouting, v, math.MinInt32, math.MaxInt32)
		}
	}
	v.out, v.tracked = f.Out, true
	switch {
	case f.Out == nil:
		w.chains(input, v, math.MinInt32, math.MaxInt32)
		return
	case f.In != nil:
		w.chains(forward, v, math.MinInt32, math.MaxInt32)
	default:
		if v.out = f.Out.VRF; v.out != nil {
			w.output(v)
			w.chains(postrouting, v, math.MinInt32, math.MaxInt32)
		}
		v.out = f.Out
		w.output(v)
	}
	w.chains(postrouting, v, math.MinInt32, prioritySNAT)
	v.tuple = f.Leaves
	w.chains(postrouting, v, prioritySNAT, math.MaxInt32)
	// What a policy sends into IPsec reaches the device only as the outer packet.
	if !f.ToIPsec || f.Out.Kind == "xfrm" {
		w.device(egress, f.Out, view{tuple: f.Leaves, tracked: true})
	}
}

func (w *walk) prerouting(v view, routed track.Tuple) {
	w.chains(prerouting, v, math.MinInt32, priorityConntrack)
	v.tracked = true
	w.chains(prerouting, v, priorityConntrack, priorityDNAT)
	v.tuple = routed
	w.chains(prerouting, v, priorityDNAT, math.MaxInt32)
}

func (w *walk) output(v view) {
	w.chains(output, v, priorityConntrack, math.MaxInt32)
	v.tracked = false
	w.chains(output, v, math.MinInt32, priorityConntrack)
}

// chains runs the base chains whose priorities are within the bounds.
func (w *walk) chains(h hook, v view, from, to int32) {
	v.hook = h
	for _, c := range w.ruleset.hooks[h] {
		if from <= c.priority && c.priority <= to {
			v.unsure = c.priority == from || c.priority == to
			w.base(c, v)
		}
	}
}

// device runs the chains that are bound to a device or to those under it.
func (w *walk) device(h hook, top *Device, v view) {
	v.hook = h
	for i := -1; i < len(top.Lower); i++ {
		d := top
		if i >= 0 {
			d, v.unsure = top.Lower[i], true
			v.tagged = h == egress || slices.ContainsFunc(top.Lower, func(d *Device) bool { return d.Kind == "vlan" })
		}
		if h == ingress {
			v.in = d
		} else {
			v.out = d
		}
		if d.Kind == "bridge" && w.ruleset.bridge != nil {
			w.object(w.ruleset.bridge, 0, PerPacket, "is in the bridge family, which braid does not follow", "")
		}
		for _, c := range w.ruleset.hooks[h] {
			if w.survey != 0 || c.boundTo(d.Name) {
				w.base(c, v)
			}
		}
	}
}

func (c *chain) boundTo(device string) bool {
	return slices.ContainsFunc(c.devices, func(name string) bool {
		prefix, wild := strings.CutSuffix(name, "*")
		return name == device || wild && strings.HasPrefix(device, prefix)
	})
}
