// Package trail is what braid notes about a packet that passes the pipeline more than
// once. The type is here so that it is no part of the public API.
package trail

// Trail is zero for a packet that has just arrived.
type Trail struct {
	// SPI is that of the config's tunnel which the packet came out of, or 0.
	SPI uint32
	// From and To are the slots of Linux's associations that it came out of and goes into, or 0.
	From, To uint16
	// Serial, if it is not 0, numbers a packet that was classified before its translation was known.
	Serial uint16
	Flags  Flags
}

// Flags say what has happened to a packet, and what is to.
type Flags uint16

const (
	// Tunnel is for a packet that must go into one of the config's tunnels, or nowhere.
	Tunnel Flags = 1 << iota
	// Staged says that it turns back for that as soon as its class's stages have run.
	Staged
	// Checked says that Linux or braid has found that the packet may be forwarded.
	Checked
	// Hopped says that its TTL is already what it should leave with.
	Hopped
	// Captured is for a packet that Linux was about to send. Its frame is made to look as if it had
	// arrived on that link, from the next hop.
	Captured
	// Encrypted says that Linux has encrypted it.
	Encrypted
	// Relayed sends a captured packet on as it was.
	Relayed
	// Sealed is for an encrypted packet that has only to be fragmented and routed.
	Sealed
	// Error is for an ICMP error of braid's about a packet that came out of a tunnel.
	Error
	// Linux has a packet for a tunnel punted first, for the sake of the tc filters on its ingress.
	Linux
	// Out has the punt leave by the interface whose index is in Packet.Scratch, through its qdisc.
	Out
)

// Has reports whether any of the flags is set.
func (t *Trail) Has(f Flags) bool { return t.Flags&f != 0 }

// Decrypted reports whether the packet came out of any tunnel.
func (t *Trail) Decrypted() bool { return t.SPI != 0 || t.From != 0 }
