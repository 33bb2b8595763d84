package forward

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"testing"

	"github.com/google/gopacket/layers"

	"braid/internal/lab/frames"
	"braid/internal/stage/fib"
	"braid/packet"
	"braid/workers"
)

func packetTo(dst netip.Addr, hops uint8, payload int) *packet.Packet {
	spec := frames.Spec{
		Src: "198.18.0.2:1", Dst: netip.AddrPortFrom(dst, 9).String(), Payload: make([]byte, payload),
		V4: func(ip *layers.IPv4) { ip.TTL = hops },
		V6: func(ip *layers.IPv6) { ip.HopLimit = hops },
	}
	if dst.Is6() {
		spec.Src = "[2001:db8::2]:1"
	}
	return frames.Packet(spec.Bytes())
}

// The batch is longer than a batch of look-ups, mixes the families, and has
// packets that stop early.
func TestEachPacketOfABatchTakesItsOwnRoute(t *testing.T) {
	var routes []StaticRoute
	for i := range 3 * fib.Batch {
		prefix := fmt.Sprintf("2001:db8:%x::/48", i)
		if i%5 == 0 {
			prefix = fmt.Sprintf("198.19.%d.0/24", i)
		}
		routes = append(routes, StaticRoute{Prefix: netip.MustParsePrefix(prefix), Kind: fib.Unicast, MAC: net.HardwareAddr{2, 0, 0, 0, 0, byte(i)}})
	}
	r, err := NewStatic(routes)
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		name    string
		stage   workers.Stage
		lastHop packet.Verdict
	}{{"Route", r.Route(Options{}), puntTTL}, {"Output", r.Output(), packet.Forward}} {
		var batch []*packet.Packet
		for i, route := range routes {
			batch = append(batch, packetTo(route.Prefix.Addr().Next(), 1+uint8(i%7)*20, 0))
		}
		input, processor := r.Input().NewProcessor(0), c.stage.NewProcessor(0)
		// AllocsPerRun makes one run more than it counts.
		if n := testing.AllocsPerRun(1, func() { input.Process(batch); processor.Process(batch) }); n != 0 {
			t.Errorf("%s allocates %v times a batch", c.name, n)
		}
		for i, p := range batch {
			want := packet.Forward
			if i%7 == 0 {
				want = c.lastHop
			}
			if p.Verdict != want || want == packet.Forward && p.Bytes()[5] != byte(i) {
				t.Fatalf("%s: packet %d has verdict %v and next hop %d", c.name, i, p.Verdict, p.Bytes()[5])
			}
		}
	}
}

func TestAShortcutChangesNoOutcome(t *testing.T) {
	table, err := fib.New()
	if err != nil {
		t.Fatal(err)
	}
	r, out := New(table, 2), fib.NewLink(2)
	out.SetState(fib.LinkState{Port: 1, IsPort: true, Up: true, MTU4: 1300, MTU6: 1400, Forward4: true, Forward6: true, Redirects: true, Header: fib.Header{MAC: [6]byte{2, 1}}})
	r.ports[0].Load().SetState(fib.LinkState{IsPort: true, Up: true, Forward4: true, Forward6: true})
	r.SetPort(1, out)
	var hosts []*fib.Neighbour
	for _, addr := range []string{"198.19.0.1", "198.19.0.2", "2001:db8:1::1", "2001:db8:1::2"} {
		hosts = append(hosts, out.Hold(netip.MustParseAddr(addr)))
	}
	via := func(n *fib.Neighbour) fib.Hop { return fib.Hop{Link: out, Gateway: n, Weight: 1} }
	random, batched, single := rand.New(rand.NewPCG(1, 0)), r.Route(Options{}).NewProcessor(0), &router{}
	ids := []fib.ID{table.Add(fib.NewUnicast(0, via(hosts[0]))), table.Add(fib.NewUnicast(0, via(nil))), table.Add(fib.NewUnicast(0, via(hosts[0]), via(hosts[1])))}
	forwarded := 0
	for round := range 60 {
		table.Set(netip.MustParsePrefix("198.19.0.0/16"), ids[round/2%3])
		table.Set(netip.MustParsePrefix("2001:db8:1::/48"), ids[round/2%3])
		for i, n := range hosts {
			n.Set([]byte{2, 0, 0, 0, byte(round), byte(i)}, false)
		}
		var batch, copies []*packet.Packet
		for i := range 40 {
			frame := packetTo(hosts[random.IntN(4)].Addr, 1+uint8(random.IntN(8)), random.IntN(4)*440).Bytes()
			p, q := frames.Packet(frame), frames.Packet(frame)
			p.In, p.Hash = uint8(i/30*round%2), random.Uint32()
			q.In, q.Hash = p.In, p.Hash
			batch, copies = append(batch, p), append(copies, q)
		}
		batched.Process(batch)
		for i, q := range copies {
			// A new processor has no shortcuts. Only the count of hairpins carries over.
			single = &router{Router: r, hairpins: single.hairpins}
			single.Process(copies[i : i+1])
			if p := batch[i]; p.Verdict != q.Verdict || p.Out != q.Out || !bytes.Equal(p.Bytes(), q.Bytes()) {
				t.Fatalf("round %d: packet %d leaves a batch in another way than it does alone", round, i)
			}
			if q.Verdict == packet.Forward {
				forwarded++
			}
		}
	}
	if forwarded < 1000 {
		t.Errorf("only %d packets were forwarded", forwarded)
	}
}

func TestGlobalUnicastIsAsNetipHasIt(t *testing.T) {
	for _, text := range []string{
		"0.0.0.0", "0.0.0.1", "127.0.0.1", "169.254.1.1", "169.255.1.1", "198.18.0.1", "224.0.0.1", "240.0.0.1", "255.255.255.255",
		"::", "::1", "::2", "2001:db8::1", "fc00::1", "fe80::1", "febf::1", "fec0::1", "ff02::1",
	} {
		addr := netip.MustParseAddr(text)
		for _, dst := range []netip.Addr{addr, netip.AddrFrom16(addr.As16())} {
			if got := toGlobalUnicast(packetTo(dst, 64, 0)); got != dst.IsGlobalUnicast() {
				t.Errorf("%v: got %v", dst, got)
			}
		}
	}
}
