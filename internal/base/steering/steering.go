// Package steering has what the router tells the BPF programs. The types are
// here so that they are no part of the public API.
package steering

import "net/netip"

// News is one of the types below. Each replaces what was said with its type before.
type News interface{ news() }

// Links are all interfaces that braid routes for.
type Links []Link

// Link is an interface as a frame on a port names it.
type Link struct {
	// Index is the interface's own, and Port that of the port's device.
	Index, Port int
	MAC         [6]byte
	// Tags are the VLAN tags as on the wire, with no priority, and then zeros.
	Tags [8]byte
	// VRF is the table of the link's VRF, or 0.
	VRF uint32
	// Uplink says that a tunnel's packets leave by the link.
	Uplink bool
}

// Networks are the addresses of the config's tunnels: those of the traffic that
// they carry, and those of the gateways at the far and the near end.
type Networks struct{ Local, Remote, Peers, Endpoints []netip.Prefix }

// Association names the packets of a security association. Port is the UDP
// destination port, or 0 for plain ESP.
type Association struct {
	SPI  uint32
	Port uint16
}

// Inbound has the associations of Linux whose packets braid decrypts.
type Inbound []Association

// NAT says whether packets to the host's addresses may be translated and forwarded.
type NAT bool

func (Links) news()    {}
func (Networks) news() {}
func (Inbound) news()  {}
func (NAT) news()      {}

// Way says what Linux is to do with a frame from the tap.
type Way uint32

const (
	// Arrives has it arrive on an interface.
	Arrives Way = iota
	// ArrivesForTunnel also has it captured if Linux forwards it, whatever NAT has made of it.
	ArrivesForTunnel
	// Leaves has it sent from an interface, and not captured.
	Leaves
)

// Catch is why a frame was captured. It is the priority in the frame's tag.
type Catch uint8

// The reasons.
const (
	MayBeForTunnel Catch = iota + 1
	ForTunnel
	Encrypted
)
