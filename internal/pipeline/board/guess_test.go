package board

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"braid/packet"
)

// The scheduler here has a queue for each link, and serves them in any order.
func TestAFlowThatChangesLinksLeavesInOrder(t *testing.T) {
	const flows, links = 3, 3
	gs := new(guesses)
	rapid.Check(t, func(t *rapid.T) {
		var queues [links][]*packet.Packet
		var arrived [flows][]*packet.Packet
		enqueue := func(batch []*packet.Packet) {
			for _, p := range batch {
				queues[p.Link] = append(queues[p.Link], p)
			}
		}
		send := func(link int) {
			p := queues[link][0]
			flow := &arrived[flowOf(p.Hash)]
			if p != (*flow)[0] {
				t.Fatalf("a packet passed %d others", slices.Index(*flow, p))
			}
			queues[link], *flow = queues[link][1:], (*flow)[1:]
			if gs.leave(p); gs.moved {
				enqueue(gs.release())
			}
		}
		*gs = guesses{}
		hashes, anyLink := rapid.SampledFrom([]uint32{0, 1 << 16, 2 << 16}), rapid.IntRange(0, links-1)
		t.Repeat(map[string]func(*rapid.T){
			"arrive": func(t *rapid.T) {
				p := &packet.Packet{Hash: hashes.Draw(t, "flow")}
				arrived[flowOf(p.Hash)] = append(arrived[flowOf(p.Hash)], p)
				enqueue(gs.admit([]*packet.Packet{p}, func(*packet.Packet) { t.Fatal("no room") }))
			},
			"move": func(t *rapid.T) { gs.of(hashes.Draw(t, "flow")).latest = uint8(anyLink.Draw(t, "link")) },
			"send": func(t *rapid.T) {
				if link := anyLink.Draw(t, "link"); len(queues[link]) > 0 {
					send(link)
				}
			},
		})
		for len(slices.Concat(arrived[:]...)) > 0 {
			link := slices.IndexFunc(queues[:], func(q []*packet.Packet) bool { return len(q) > 0 })
			if link < 0 {
				t.Fatal("packets wait for a flow that has none in the scheduler")
			}
			send(link)
		}
	})
}

func flowOf(hash uint32) uint32 { return hash >> 16 }
