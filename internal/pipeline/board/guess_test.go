package board

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"braid/packet"
	"braid/scheduler"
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

func TestTheWaitForALinkIsBounded(t *testing.T) {
	gs, refused := new(guesses), 0
	admit := func(hash uint32) []*packet.Packet {
		return gs.admit([]*packet.Packet{{Hash: hash}}, func(*packet.Packet) { refused++ })
	}
	first := admit(0)[0]
	gs.of(0).latest = 1
	for range mostMoving + 3 {
		if len(admit(0)) > 0 {
			t.Fatal("a packet went to the new link while the old one had a packet of its flow")
		}
	}
	if len(admit(1<<16)) != 1 || refused != 3 {
		t.Errorf("%d packets refused, or another flow was held up", refused)
	}
	gs.leave(first)
	released := gs.release()
	if len(released) != mostMoving || slices.ContainsFunc(released, func(p *packet.Packet) bool { return p.Link != 1 }) || gs.moved {
		t.Errorf("%d packets released, or not all to the new link", len(released))
	}
	if len(admit(0)) != 1 {
		t.Error("the flow still waits")
	}
}

func TestAFlowIsExpectedOnTheLinkThatItLastLeftBy(t *testing.T) {
	guessed := func(ls *links) uint8 {
		p := ls.guess.admit([]*packet.Packet{{Hash: 7 << 16}}, nil)[0]
		ls.guess.leave(p)
		return p.Link
	}
	if only := newLinks([]*Link{NewLink(1e6)}); guessed(&only) != 1 {
		t.Error("a new flow is not expected on the only port")
	}
	ls := newLinks([]*Link{NewLink(1e6), nil, NewLink(1e6)})
	for _, c := range []struct {
		what   string
		result scheduler.Completion
		want   uint8
	}{
		{"another flow left by port 0", scheduler.Completion{Hash: 8 << 16, OutLen: 100}, 0},
		{"it left by port 2", scheduler.Completion{Hash: 7 << 16, OutLen: 100, Out: 2}, 2},
		{"a worker dropped a packet", scheduler.Completion{Hash: 7 << 16}, 2},
		{"it left by the port without a rate", scheduler.Completion{Hash: 7 << 16, OutLen: 100, Out: 1}, 0},
	} {
		ls.correct(0, make([]Job, 1), []scheduler.Completion{c.result})
		if got := guessed(&ls); got != c.want {
			t.Errorf("after %s: link %d, want %d", c.what, got, c.want)
		}
	}
}
