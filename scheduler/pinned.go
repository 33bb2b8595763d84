package scheduler

import (
	"slices"
	"time"

	"braid/packet"
)

// pinned is the part of a scheduler that picks a packet's worker by its flow.
// Each worker has a queue of its own, so a slow one blocks no other.
type pinned struct {
	host   Host
	place  func(*packet.Packet) int
	up     []bool  // as place is to see the workers
	queues []queue // one for each worker, or just one if the source waits
	fifos  []*fifo // what the queues are made of
}

func newPinned(cfg Config, host Host, place func(*packet.Packet) int) pinned {
	s := pinned{host: host, place: place, up: slices.Repeat([]bool{true}, cfg.Workers), queues: make([]queue, cfg.Workers)}
	if cfg.Lossless {
		s.queues = s.queues[:1]
	}
	for w := range s.queues {
		// Each worker has a buffer of its own, as a NIC's queues do.
		b := newBuffer(max(cfg.QueueLimit/len(s.queues), 1))
		s.queues[w] = perLink(cfg, host, func() queue {
			s.fifos = append(s.fifos, newFIFOIn(b, host))
			return s.fifos[len(s.fifos)-1]
		})
	}
	return s
}

func (s *pinned) queueOf(w int) queue { return s.queues[min(w, len(s.queues)-1)] }

// checkWorkers reports whether a worker was lost or has returned.
func (s *pinned) checkWorkers() (changed bool) {
	for w, was := range s.up {
		s.up[w] = s.host.Up(w)
		changed = changed || s.up[w] != was
	}
	return changed
}

// remap must follow any change to place. Tickets are stamped at dispatch, so a
// flow that was in two queues at once would leave out of order.
func (s *pinned) remap() {
	for _, q := range s.fifos {
		for range q.count {
			p := q.take()
			s.queueOf(s.place(p)).push(p)
		}
	}
}

func (s *pinned) Dispatch(time.Duration) {
	for w, q := range s.queues {
		for p := q.peek(); p != nil; p = q.peek() {
			if len(s.queues) < len(s.up) {
				w = s.place(p)
			}
			if !s.host.Hungry(w) {
				break
			}
			q.pop()
			s.host.Send(p, w)
		}
	}
}
