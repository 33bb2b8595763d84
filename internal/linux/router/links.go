package router

import (
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"

	"braid/internal/base/steering"
	"braid/internal/linux/firewall"
	"braid/internal/linux/mirror"
	"braid/internal/stage/fib"
)

// links is what the router has last heard of the host's interfaces.
type links struct {
	known atomic.Pointer[interfaces]

	mu       sync.Mutex
	steered  steering.Links
	uplinks  map[*fib.Link]bool
	warnings []string
}

// interfaces never changes.
type interfaces struct {
	byIndex map[int]*mirror.Interface
	devices map[int]*firewall.Device
	byIfID  map[uint32]*fib.Link
	// owners has the indexes of the interfaces that have an address.
	owners map[netip.Addr][]int
}

func indexInterfaces(all []mirror.Interface) *interfaces {
	known := &interfaces{map[int]*mirror.Interface{}, map[int]*firewall.Device{}, map[uint32]*fib.Link{}, map[netip.Addr][]int{}}
	members := map[int][]*firewall.Device{}
	for n, i := range all {
		a := i.Attrs()
		d := &firewall.Device{Index: a.Index, Name: a.Name, Group: a.Group}
		if i.Type() != "device" {
			d.Kind = i.Type()
		}
		known.byIndex[a.Index], known.devices[a.Index], members[a.MasterIndex] = &all[n], d, append(members[a.MasterIndex], d)
		if id := i.Routed.State().XFRM; id != 0 {
			known.byIfID[id] = i.Routed
		}
		for _, addr := range i.Addrs {
			known.owners[addr] = append(known.owners[addr], a.Index)
		}
	}
	for _, i := range all {
		d := known.devices[i.Attrs().Index]
		if i.VRF != nil {
			d.VRF = known.devices[i.VRF.Index]
		}
		for n, lower := range i.Lower {
			if n > 0 {
				d.Lower = append(d.Lower, known.devices[lower.Attrs().Index])
			}
			if lower.Type() == "bond" {
				d.Lower = append(d.Lower, members[lower.Attrs().Index]...)
			}
		}
	}
	return known
}

// differsFor reports whether a rule could tell the two apart for a packet that braid forwards.
func (is *interfaces) differsFor(old *interfaces) bool {
	for index, i := range is.byIndex {
		if (i.Carried() || i.Routed.State().XFRM != 0) && !reflect.DeepEqual(is.devices[index], old.devices[index]) {
			return true
		}
	}
	return false
}

// linksChanged has the XDP programs steer the links' frames, and logs what is newly left to Linux.
func (r *router) linksChanged(all []mirror.Interface, steered steering.Links) {
	known := indexInterfaces(all)
	if old := r.links.known.Swap(known); old != nil && r.connections != nil && known.differsFor(old) {
		r.connections.Invalidate()
	}
	r.captures.forgetGone()
	r.links.mu.Lock()
	defer r.links.mu.Unlock()
	var warnings []string
	r.links.steered = steered
	if err := r.steerLinks(); err != nil {
		warnings = append(warnings, "some VLANs are left to Linux, as the XDP program cannot be told of them: "+err.Error())
	}
	for _, i := range all {
		warnings = append(warnings, i.Warnings()...)
	}
	for _, w := range warnings {
		if !slices.Contains(r.links.warnings, w) {
			r.log.Warn(w)
		}
	}
	r.links.warnings = warnings
}

// steerLinks needs the mutex.
func (r *router) steerLinks() error {
	indexes := map[int]bool{}
	for link := range r.links.uplinks {
		indexes[link.Index] = true
	}
	for i, l := range r.links.steered {
		r.links.steered[i].Uplink = indexes[l.Index]
	}
	return r.host.Follow(r.links.steered)
}

func (r *router) setUplinks(uplinks map[*fib.Link]bool) {
	r.links.mu.Lock()
	defer r.links.mu.Unlock()
	if !maps.Equal(uplinks, r.links.uplinks) {
		r.links.uplinks = uplinks
		r.forward.SetUplinks(uplinks)
		_ = r.steerLinks() // linksChanged reports what does not fit
	}
}
