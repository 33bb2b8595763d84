package board

import "time"

// These are the router's settings, which the simulator starts from too.
const (
	// Slots is the size of a worker's ring.
	Slots = 256
	// Horizon is how much work a worker's ring should hold: enough to last
	// while the dispatcher's core sends a batch or wakes up.
	Horizon = 200 * time.Microsecond
	// Depth is how many packets the ring should hold, however long they take.
	Depth = 2
	// EgressSlots bounds the frames that one slow or dead port can hold.
	EgressSlots = 2048
)

// Window returns the most packets between dispatch and release.
func Window(workers int) int { return min(max(1024, workers*Slots), 2*EgressSlots) }
