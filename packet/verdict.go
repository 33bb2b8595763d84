package packet

import "slices"

// Verdict is a packet's fate: Forward, or a named reason to drop it or to
// punt it, that is, to hand it to Linux.
type Verdict uint8

// Forward lets a packet carry on.
const Forward Verdict = 0

// DropNotIP is what Parse says of a frame that has no IP in it.
var DropNotIP = NewDrop("not_ip")

var (
	dropTruncated = NewDrop("truncated")
	dropBadHeader = NewDrop("bad_header")
)

type reason struct {
	name string
	punt bool
}

var reasons = []reason{{name: "forward"}}

// NewDrop returns the verdict that drops a packet and counts it under name.
// Call it while the program initialises. There is room for 255 reasons.
func NewDrop(name string) Verdict { return register(reason{name: name}) }

// NewPunt is like NewDrop, but the packet is handed to Linux as if it had just
// arrived on its port.
func NewPunt(name string) Verdict { return register(reason{name: name, punt: true}) }

func register(r reason) Verdict {
	if i := slices.Index(reasons[1:], r); i >= 0 {
		return Verdict(i + 1)
	}
	if len(reasons) == 256 {
		panic("packet: no room for the verdict " + r.name + ": 255 are registered")
	}
	reasons = append(reasons, r)
	return Verdict(len(reasons) - 1)
}

// Reasons returns every verdict but Forward.
func Reasons() []Verdict {
	all := make([]Verdict, len(reasons)-1)
	for i := range all {
		all[i] = Verdict(i + 1)
	}
	return all
}

// IsPunt reports whether the verdict hands the packet to Linux.
func (v Verdict) IsPunt() bool { return int(v) < len(reasons) && reasons[v].punt }

// String returns the verdict's name, as metrics show it.
func (v Verdict) String() string {
	if int(v) >= len(reasons) {
		return "unregistered"
	}
	return reasons[v].name
}
