package telemetry

import "time"

// Trace is one packet's way through braid.
type Trace struct {
	Time time.Time `json:"time"`
	In   string    `json:"in"`
	// Out is the port of a packet that was sent.
	Out string `json:"out,omitempty"`
	// Src and Dst are as the packet arrived, with ports if it has them.
	Src      string `json:"src"`
	Dst      string `json:"dst"`
	Protocol uint8  `json:"protocol"`
	Length   int    `json:"length"`
	Class    string `json:"class"`
	// Worker is -1 if the packet reached none. Stages are its class's.
	Worker int      `json:"worker"`
	Stages []string `json:"stages"`
	// The waits: in the scheduler, in the worker's ring, while the worker
	// processed the batch, for earlier packets, and for the port.
	Queued   time.Duration `json:"queue_ns"`
	Ring     time.Duration `json:"ring_ns"`
	Work     time.Duration `json:"work_ns"`
	Reorder  time.Duration `json:"reorder_ns"`
	Transmit time.Duration `json:"transmit_ns"`
	// Fate is "sent", "dropped" or "punted", the last two with a Reason.
	Fate   string `json:"fate"`
	Reason string `json:"reason,omitempty"`
	// Detail may say more of the reason, such as which firewall rule must see the packet.
	Detail string `json:"detail,omitempty"`
	// Frame is the bytes, if they were asked for, and FrameLength their number
	// before any were left out.
	Frame       []byte `json:"frame,omitempty"`
	FrameLength int    `json:"frame_length,omitempty"`
}
