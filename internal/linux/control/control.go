// Package control is the socket on which a running router takes commands. It
// speaks HTTP with JSON, and only the router's user and root can use it.
package control

import (
	"context"
	"fmt"
	"iter"
	"net/netip"

	"golang.org/x/sys/unix"

	"braid/telemetry"
)

// DefaultPath is where the socket is unless the user says otherwise.
const DefaultPath = "/run/braid/control.sock"

// namespacePath is the default for a router that finds DefaultPath taken by one
// in another network namespace.
func namespacePath() string {
	var ns unix.Stat_t
	_ = unix.Stat("/proc/self/ns/net", &ns) // without /proc, all share the number 0
	return fmt.Sprintf("/run/braid/control-%d.sock", ns.Ino)
}

// Router is what the socket controls.
type Router interface {
	Status() (telemetry.Snapshot, error)
	// Routes yields the whole table or, given addresses, the route of each.
	Routes(addresses []netip.Addr) (iter.Seq[Route], error)
	Trace(ctx context.Context, request TraceRequest, yield func(telemetry.Trace) bool) error
	// Reload returns what it has done.
	Reload(ctx context.Context) (string, error)
}

// TraceRequest asks for packets until the client hangs up.
type TraceRequest struct {
	// Match has alternatives with the keys and values of a class's match.
	Match []map[string]string `json:"match"`
	Class string              `json:"class"`
	// Lost leaves out the packets that were sent.
	Lost      bool `json:"lost"`
	Frames    bool `json:"frames"`
	Sent      bool `json:"sent"`
	Cleartext bool `json:"cleartext"`
}

// Route is an entry of braid's table.
type Route struct {
	// Address is the one that was asked about.
	Address netip.Addr   `json:"address,omitzero"`
	Prefix  netip.Prefix `json:"prefix,omitzero"`
	// Table is the routing table's number, or 0 for the main and the local table.
	Table uint32 `json:"table,omitempty"`
	// Type is none, unicast, local, blackhole, unreachable, throw or unmodelled, or tunnel for a
	// network behind one.
	Type string `json:"type"`
	MTU  int    `json:"mtu,omitempty"`
	Hops []Hop  `json:"hops,omitempty"`
	// Tunnels take the packets that come from their local networks.
	Tunnels []Tunnel `json:"tunnels,omitempty"`
}

// Tunnel names a tunnel.
type Tunnel struct {
	Name   string     `json:"name"`
	Source string     `json:"source"`
	Peer   netip.Addr `json:"peer"`
}

// Hop is a next hop.
type Hop struct {
	Device  string     `json:"device"`
	Gateway netip.Addr `json:"gateway,omitzero"`
	MAC     string     `json:"mac,omitempty"`
	Weight  uint32     `json:"weight"`
	// Punt is why packets by this hop go to Linux, if they do.
	Punt string `json:"punt,omitempty"`
}
