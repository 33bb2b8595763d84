// Package telemetry is what a running braid shows of itself: a snapshot of its
// counters, and the Prometheus metrics made from one.
package telemetry

// Snapshot is the state of a router at one moment. Times are in seconds.
type Snapshot struct {
	Version string `json:"version"`
	// FailClosed says that transit traffic is dropped while braid is not running.
	FailClosed      bool     `json:"fail_closed"`
	Reloads         uint64   `json:"reloads"`
	RefusedReloads  uint64   `json:"refused_reloads"`
	Uptime          float64  `json:"uptime_seconds"`
	Scheduler       string   `json:"scheduler"`
	Order           string   `json:"order"`
	DispatcherCPU   int      `json:"dispatcher_cpu"`
	TransmitterCPU  int      `json:"transmitter_cpu"`
	DispatcherBusy  float64  `json:"dispatcher_busy_seconds"`
	TransmitterBusy float64  `json:"transmitter_busy_seconds"`
	Ports           []Port   `json:"ports"`
	Workers         []Worker `json:"workers"`
	Classes         []Class  `json:"classes"`
	Tunnels         []Tunnel `json:"tunnels"`
	// Firewall is nil unless braid follows the host's.
	Firewall *Firewall `json:"firewall,omitempty"`
	// Dropped and Punted count packets by reason.
	Dropped map[string]uint64 `json:"dropped"`
	Punted  map[string]uint64 `json:"punted"`
	// Queued is the packets in the scheduler, and Held those in the reorder buffer.
	Queued int64 `json:"queued"`
	Held   int64 `json:"held"`
	// Fragments counts the packets that braid has added by cutting others.
	Fragments uint64 `json:"fragments_created"`
	Panics    uint64 `json:"stage_panics"`
	// Marked counts the packets that got an ECN mark in place of being dropped.
	Marked uint64 `json:"ecn_marked"`
	// Gathered says that all roles run on the dispatcher's CPU for now, with one worker.
	Gathered bool `json:"gathered"`
	// Cipher names the code that does the tunnels' AES-GCM.
	Cipher string `json:"cipher"`
	Frames Frames `json:"frames"`
	// Delay is the nanoseconds from receipt until a packet is back in order.
	Delay Distribution `json:"delay_ns"`
	// Batches is the packets that the dispatcher takes from a port at once.
	Batches Distribution `json:"batch_packets"`
	Tables  Tables       `json:"tables"`
	Gauges  []Gauge      `json:"scheduler_state"`
}

// Distribution is a histogram. Counts[i] is the number of values above 2^(i-1)
// and up to 2^i; the last also has all larger ones.
type Distribution struct {
	Counts []uint64 `json:"counts"`
	Sum    uint64   `json:"sum"`
}

// Gauge is a number that the scheduler shows.
type Gauge struct {
	Name string `json:"name"`
	Help string `json:"-"`
	// Labels are name, value, name, value.
	Labels []string `json:"labels"`
	Value  float64  `json:"value"`
}

// Port is one port's state.
type Port struct {
	Name string `json:"name"`
	// Up says that the port is up, attached and has its sockets.
	Up bool `json:"up"`
	// XDPMode is "native" or "generic".
	XDPMode  string `json:"xdp_mode"`
	ZeroCopy bool   `json:"zero_copy"`
	// Rate is the bytes per second to which the port is paced, or 0.
	Rate      float64 `json:"rate_bytes_per_second"`
	RxPackets uint64  `json:"rx_packets"`
	RxBytes   uint64  `json:"rx_bytes"`
	TxPackets uint64  `json:"tx_packets"`
	TxBytes   uint64  `json:"tx_bytes"`
	Queues    []Queue `json:"queues"`
	// XDP counts the frames that the XDP program did not steer to braid, by outcome.
	XDP map[string]uint64 `json:"xdp"`
	// Policed counts the packets that Linux would have forwarded over the port's rate.
	Policed uint64 `json:"policed_packets"`
}

// Queue has the kernel's counters for one queue's sockets. The two that end in
// Empty count events, not lost packets.
type Queue struct {
	RxDropped     uint64 `json:"rx_dropped"`
	RxInvalid     uint64 `json:"rx_invalid"`
	RxRingFull    uint64 `json:"rx_ring_full"`
	FillRingEmpty uint64 `json:"fill_ring_empty"`
	TxInvalid     uint64 `json:"tx_invalid"`
	TxRingEmpty   uint64 `json:"tx_ring_empty"`
	// TxDropped counts the frames that the driver refused, or that were in the
	// ring when the link went down.
	TxDropped uint64 `json:"tx_dropped"`
}

// Worker is one worker's state.
type Worker struct {
	CPU     int     `json:"cpu"`
	Up      bool    `json:"up"`
	Packets uint64  `json:"packets"`
	Busy    float64 `json:"busy_seconds"`
	Stalls  uint64  `json:"stalls"`
}

// Class is one traffic class's state.
type Class struct {
	Name      string  `json:"name"`
	Weight    float64 `json:"weight"`
	TxPackets uint64  `json:"tx_packets"`
	TxBytes   uint64  `json:"tx_bytes"`
	Dropped   uint64  `json:"dropped"`
	// Events is what the class's stages have counted.
	Events map[string]uint64 `json:"events"`
}

// Frames says where the frames are. At rest, Free + Ports = Total.
type Frames struct {
	Total int64 `json:"total"`
	Free  int64 `json:"free"`
	Ports int64 `json:"ports"`
}

// Tables describes the mirror of the kernel's tables.
type Tables struct {
	Routes4    int    `json:"routes_ipv4"`
	Routes6    int    `json:"routes_ipv6"`
	Neighbours int    `json:"neighbours"`
	Resyncs    uint64 `json:"resyncs"`
	Overruns   uint64 `json:"overruns"`
}
