// Package firewall reads the host's nftables ruleset, and proves where it can
// that the ruleset accepts every plain packet of a flow, with no effect that
// braid would skip. A plain packet is whole, has no IP options or extension
// headers and, if it is TCP, has ACK set and SYN, FIN, RST and URG clear.
//
// The ruleset runs on a packet of which only some bits are known. A test that
// these do not decide is taken both ways, and whatever the package does not
// understand counts against the flow.
package firewall

import (
	"fmt"
	"net/netip"

	"braid/internal/stage/track"
)

// Device is a network interface as rules see it.
type Device struct {
	Index int
	Name  string
	// Kind is as in "ip link add type", and empty for hardware.
	Kind  string
	Group uint32
	// VRF is the device's master, if that is a VRF.
	VRF *Device
	// Lower lists all the devices under this one that a packet may pass, such
	// as a VLAN's parent and a bond's members.
	Lower []*Device
}

// State is conntrack's word on a packet.
type State uint32

// The states, with the values that "ct state" gives them.
const (
	// Untracked is for a host on which conntrack does not run.
	Untracked   State = 0
	Established State = 2
	New         State = 8
)

// Bits of Conntrack.Status.
const (
	StatusSeenReply = 1 << 1
	StatusAssured   = 1 << 2
	StatusConfirmed = 1 << 3
	StatusSNAT      = 1 << 4
	StatusDNAT      = 1 << 5
)

// Conntrack is what rules can read of a packet's conntrack entry.
type Conntrack struct {
	State State
	// Reply says that the packet goes against the connection's first one.
	Reply bool
	// Status may yet gain StatusAssured, so the lack of that counts as unknown.
	Status, Mark uint32
	Labels       [16]byte
	// Unseen says that the entry is yet to be made, so that only State and Reply are known.
	Unseen bool
}

// Flow is one direction of a connection.
type Flow struct {
	// Arrives and Leaves are the tuples before and after all translation. In
	// between, a packet has the source of the one and the destination of the other.
	Arrives, Leaves track.Tuple
	// In is nil for the host's own packets, and Out for packets to the host.
	In, Out            *Device
	FromIPsec, ToIPsec bool
	Conntrack          Conntrack
}

// Routes answers the look-ups that rules make. An answer that is not known is
// always safe.
type Routes interface {
	// AddressType returns the type of q.To, such as unix.RTN_LOCAL. With q.Via,
	// only an address of that device is local.
	AddressType(q Lookup) (kind uint8, known bool)
	// RouteDevice returns the index of the device that the route to q.To leaves
	// by, or 0 if there is no unicast route. With q.Via, it returns the index of
	// that device if any of the route's next hops uses it, and otherwise 0.
	RouteDevice(q Lookup) (index int, known bool)
}

// Lookup is a rule's question about routes. Its mark is 0 and it has no ports.
type Lookup struct {
	To, From netip.Addr
	Protocol uint8
	// Via may be nil. At is the device that the packet is at, which decides the VRF.
	Via, At *Device
}

// Outcome is what a ruleset does with the plain packets of a flow.
type Outcome uint8

const (
	// Accepted holds for every one of them.
	Accepted Outcome = iota
	// Dropped holds for every one of them too.
	Dropped
	// MayDrop means that some may be dropped.
	MayDrop
	// PerPacket means that they may reach a rule that must see each of them.
	PerPacket
)

// Judgement is an outcome and, unless that is Accepted, the rule to blame.
type Judgement struct {
	Outcome Outcome
	// Table is like "inet filter". Handle is 0 for the chain's policy.
	Table, Chain string
	Handle       uint64
	// Why is like "limits the rate". Depends may name what could not be known.
	Why, Depends string
	// UsedRoutes says that the judgement holds only until routes or addresses change.
	UsedRoutes bool
}

func (j Judgement) String() string {
	if j.Outcome == Accepted {
		return "accepted"
	}
	s := fmt.Sprintf("the rule with handle %d in", j.Handle)
	if j.Handle == 0 {
		s = "the policy of"
	}
	s += fmt.Sprintf(" chain %q of table %q %s", j.Chain, j.Table, j.Why)
	if j.Depends != "" {
		s += ", depending on " + j.Depends
	}
	return s
}

// Ruleset is the host's ruleset at one moment. It never changes, so any
// goroutine may use it. The zero Ruleset is empty.
type Ruleset struct {
	hooks          [hookCount][]*chain // by priority
	bridge         *chain              // any base chain of the bridge family
	nat, conntrack families
	transit        bool
	marks          bool
	choosesEvents  bool
	owned          int // tables that vanish with their owner
}

// Transit reports whether forwarded packets can meet a rule, a policy of drop, or NAT.
func (r *Ruleset) Transit() bool { return r.transit }

// NAT reports whether Linux translates connections of the IP version, 4 or 6.
func (r *Ruleset) NAT(version int) bool { return r.nat&familyOf(version) != 0 }

// Conntrack reports whether some rule makes conntrack run for the IP version.
func (r *Ruleset) Conntrack(version int) bool { return r.conntrack&familyOf(version) != 0 }

// SetsMarks reports whether some rule may set a packet's mark.
func (r *Ruleset) SetsMarks() bool { return r.marks }

// ChoosesEvents reports whether some rule may keep a conntrack entry from
// announcing its end.
func (r *Ruleset) ChoosesEvents() bool { return r.choosesEvents }

// NamesDevices reports whether some chain is bound to a device. Such a ruleset
// can change with no event when a device is renamed.
func (r *Ruleset) NamesDevices() bool { return len(r.hooks[ingress])+len(r.hooks[egress]) > 0 }

// families is a set of IP versions.
type families uint8

const (
	ipv4 families = 1 << iota
	ipv6
)

func familyOf(version int) families {
	if version == 4 {
		return ipv4
	}
	return ipv6
}

type hook uint8

// The first six have the kernel's numbers.
const (
	prerouting hook = iota
	input
	forward
	output
	postrouting
	ingress
	egress
	hookCount
)

type chain struct {
	table, name string
	rules       []rule
	// The rest is for base chains.
	families families
	priority int32
	drops    bool     // by policy
	devices  []string // a final * stands for any ending
}

type rule struct {
	handle uint64
	steps  []step
}
