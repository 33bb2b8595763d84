package sim

import "time"

type eventKind uint8

const (
	arrival     eventKind = iota // of a generator
	wake                         // a worker's next job may begin
	finished                     // a worker has processed its jobs
	transmitted                  // the transmitter has taken a packet from a worker
	departed                     // the link has sent a packet
	due                          // the scheduler asked to be run
	changed                      // a worker's speed
	sampled
)

type event struct {
	at time.Duration
	// order breaks ties, first come first.
	order uint64
	kind  eventKind
	id    int32
}

func (e *event) before(o *event) bool { return e.at < o.at || e.at == o.at && e.order < o.order }

// calendar is a binary heap. container/heap would box every event.
type calendar struct {
	events []event
	added  uint64
}

func (c *calendar) add(at time.Duration, kind eventKind, id int) {
	c.added++
	e, i := event{at, c.added, kind, int32(id)}, len(c.events)
	for c.events = append(c.events, e); i > 0 && e.before(&c.events[(i-1)/2]); i = (i - 1) / 2 {
		c.events[i] = c.events[(i-1)/2]
	}
	c.events[i] = e
}

func (c *calendar) next() event {
	n := len(c.events) - 1
	first, last, i := c.events[0], c.events[n], 0
	for child := 1; child < n; child = 2*i + 1 {
		if child+1 < n && c.events[child+1].before(&c.events[child]) {
			child++
		}
		if !c.events[child].before(&last) {
			break
		}
		c.events[i], i = c.events[child], child
	}
	c.events[i] = last
	c.events = c.events[:n]
	return first
}
