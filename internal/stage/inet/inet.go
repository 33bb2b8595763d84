// Package inet has the work on IP headers that routing and tunnels share: hops,
// new headers and ICMP errors.
package inet

import (
	"encoding/binary"

	"braid/packet"
)

// These are the lengths of headers without options.
const IPv4Len, IPv6Len, UDPLen = 20, 40, 8

// These are IP protocol numbers.
const ICMP, TCP, UDP, Fragment, ESP, ICMPv6 = 1, 6, 17, 44, 50, 58

// DontFragment is the flag in IPv4's fragment field.
const DontFragment = 0x4000

// Again is the verdict that sends a packet through the pipeline once more. Its Trail says what for.
var Again = packet.NewPunt("again")

var be = binary.BigEndian
