package wire_test

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/gopacket/layers"
	"golang.org/x/sys/unix"

	"braid/internal/lab"
	"braid/internal/lab/frames"
	"braid/internal/lab/labtest"
	"braid/internal/lab/natlab"
	"braid/internal/linux/control"
	"braid/internal/stage/track"
	"braid/packet"
)

// Two gateways, one of them with braid, get the same rulesets and the same packets. Hosts
// 3 to 5 of each side exist only in the frames. Connection n has the source port 1000+n,
// so Linux has to draw a port at random only after it has forgotten a connection.

const randomConnections = 32

var alternatives = regexp.MustCompile(`<([^<>]*)>`)

// drawn expands a pattern in which <a|b> is a choice.
func drawn(r *rand.Rand, pattern string) string {
	pattern = strings.NewReplacer("HOST4", "198.18.<0|1>.<3|4|5>", "HOST6", "2001:db8:<0|1>::<3|4|5>", "NOT", "<|||!= >", "PORT", "<53|80|443|8080|10<0|1|2><0|3|7>>").Replace(pattern)
	for alternatives.MatchString(pattern) {
		pattern = alternatives.ReplaceAllStringFunc(pattern, func(s string) string { return oneOf(r, strings.Split(s[1:len(s)-1], "|")...) })
	}
	return pattern
}

func randomRule(r *rand.Rand, jumps bool) string {
	rule := oneOf(r, "ip <s|d>addr NOT HOST4", "ip6 <s|d>addr NOT HOST6", "ip <s|d>addr @listed", "ct <original|reply> ip <s|d>addr HOST4",
		"<tcp|udp|th> <s|d>port PORT", "th <s|d>port { PORT, 1028-1031 }", "<tcp|udp> <s|d>port PORT") + " "
	rule += oneOf(r, "", "", "", "<i|o>ifname NOT r<0|1>", "ct state NOT <new|established>", "ct direction <original|reply>", "ct status <snat|dnat>", "ct mark NOT <0|5>",
		"meta mark NOT <0|1>", "meta length 200-1500", "fib <s|d>addr type NOT local", "@th,104,8 & 8 == 8")
	actions := []string{"accept", "accept", "drop", "drop", "drop", "counter", "return", "ct mark set 5", "meta mark set <1|ct mark>"}
	if strings.HasPrefix(rule, "ip ") {
		actions = append(actions, "ip dscp set af21", "ip ttl 1-9 drop")
	}
	if jumps {
		actions = append(actions, "<jump|goto> extra")
	}
	return drawn(r, rule+" "+oneOf(r, actions...))
}

func randomFilter(r *rand.Rand) string {
	rules := func(most int, jumps bool) (text string) {
		for range r.IntN(most + 1) {
			text += randomRule(r, jumps) + "\n"
		}
		return text
	}
	usual := drawn(r, "<ct state established,related accept\n|ct state established accept; ct state invalid drop\n|>")
	last := drawn(r, "<iifname r0 accept; ct status dnat accept; ct state established accept; drop|>")
	// A quota counts for one direction of one connection, so the order among connections does not matter.
	quota := drawn(r, "<||th sport 10<0|1|2><1|2> quota over <3|9>000 bytes drop\n>")
	return fmt.Sprintf(`table inet filter; delete table inet filter
		table inet filter {
		set listed { type ipv4_addr; elements = { %s }; }
		chain extra {
		%s}
		chain early { type filter hook %s; iifname lo accept; oifname lo accept
		%s}
		chain forward { type filter hook forward priority 0;
		%s
		}
		}
		`, drawn(r, "HOST4"), rules(3, false), drawn(r, "<prerouting|postrouting> priority <-150|-50|150>"), rules(2, false), quota+rules(2, true)+usual+rules(3, true)+last)
}

func randomNAT(r *rand.Rand) string {
	return drawn(r, `table inet nat; delete table inet nat
		table inet nat {
		chain pre { type nat hook prerouting priority dstnat;
		<|||iifname r1 >ip daddr 198.18.1.1 meta l4proto { tcp, udp } th dport 8080 dnat ip to 198.18.0.<3|4>:<80|8080>
		<|||iifname r1 >ip6 daddr 2001:db8:1::1 meta l4proto { tcp, udp } th dport 8080 dnat ip6 to [2001:db8::<3|4>]:<80|8080>
		<|udp dport 53 dnat ip to 198.18.1.5>
		}
		chain post { type nat hook postrouting priority srcnat;
		<|ip saddr 198.18.0.<3|4> snat ip to 198.18.1.9>
		<|ip6 saddr 2001:db8::<3|4> snat ip6 to 2001:db8:1::9>
		<|oifname r1 <tcp|udp> sport 10<0|1><0|1|2|3> masquerade to :443>
		<|iifname r0 oifname r0 masquerade>
		<||meta nfproto ipv4 >oifname r1 masquerade
		}
		}
		`)
}

// randomChange returns a command, and whether it changes the ruleset rather than conntrack.
func randomChange(r *rand.Rand) (command string, ruleset bool) {
	if r.IntN(5) == 0 {
		return drawn(r, "conntrack <-F|-D -p <tcp|udp>|-D -s 198.18.0.<3|4>|-U -p <tcp|udp> --mark 5> || true"), false
	}
	script := oneOf(r, randomFilter(r), randomFilter(r), randomNAT(r), "flush ruleset\n"+randomFilter(r), "flush ruleset\n"+randomFilter(r)+randomNAT(r),
		"insert rule inet filter forward "+randomRule(r, true), "insert rule inet filter forward "+randomRule(r, true), drawn(r, "flush set inet filter listed; add element inet filter listed { HOST4 }"))
	return "nft -f - <<END\n" + script + "\nEND", true
}

// world is one of the two gateways.
type world struct {
	*firewalled
	sockets [2]int
	// answer is the tuple with which each connection's far end would answer, and answerSide its side.
	answer     [randomConnections]track.Tuple
	answerSide [randomConnections]int
	sent       int
	delivered  []string
}

func newWorld(t *testing.T) *world {
	setUp := "ip -batch - <<END\n"
	for i := range 12 {
		setUp += fmt.Sprintf("neigh add %v lladdr %s dev r%d\n", natlab.Address(i%2, 3+i/4, i&2 != 0), lab.MAC("host"), i%2)
	}
	w := &world{firewalled: newFirewalled(t, setUp+"END")}
	for side, end := range []lab.End{{Host: w.Left, Name: "a0"}, {Host: w.Right, Name: "b0"}} {
		// The real hosts fall silent, so that every frame can be counted.
		sh(t, end.Host, "echo 1 >/proc/sys/net/ipv6/conf/all/disable_ipv6; ip addr flush dev "+end.Name)
		link, err := end.Host.LinkByName(end.Name)
		check(t, err)
		check(t, end.Host.Do(func() (err error) {
			w.sockets[side], err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
			return err
		}))
		t.Cleanup(func() { _ = unix.Close(w.sockets[side]) })
		check(t, unix.SetsockoptInt(w.sockets[side], unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 4<<20))
		check(t, unix.Bind(w.sockets[side], &unix.SockaddrLinklayer{Protocol: binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL}), Ifindex: link.Attrs().Index}))
	}
	return w
}

// move is a packet of a connection.
type move struct {
	connection, serial, size int
	original                 track.Tuple
	answers                  bool
	flags, ttl               byte
}

func (w *world) play(m move) {
	tuple, side := m.original, natlab.SideOf(m.original.Src.Addr())
	if m.answers {
		if tuple, side = w.answer[m.connection], w.answerSide[m.connection]; tuple.Protocol == 0 {
			return
		}
	}
	spec := frames.Spec{
		SrcMAC: lab.MAC("host"), DstMAC: lab.MAC(fmt.Sprint("r", side)), Src: tuple.Src.String(), Dst: tuple.Dst.String(), TCP: tuple.Protocol == track.TCP,
		Payload: append(binary.BigEndian.AppendUint32(make([]byte, m.size), uint32(m.serial)), byte(m.connection), map[bool]byte{true: 1}[m.answers]),
		V4:      func(ip *layers.IPv4) { ip.TTL = m.ttl }, V6: func(ip *layers.IPv6) { ip.HopLimit = m.ttl },
	}
	frame := spec.Bytes()
	if spec.TCP {
		// Every segment repeats the first, so that none is outside the window whatever was dropped.
		binary.BigEndian.PutUint16(frame[len(frame)-len(spec.Payload)-6:], 0xffff)
		frame = natlab.SetTCP(frame, m.flags, map[bool]uint32{false: 1}[m.flags&natlab.SYN != 0], 1)
	}
	_, err := unix.Write(w.sockets[side], frame)
	check(w.t, err)
	w.sent++
}

// collect notes the packets that have come out.
func (w *world) collect() {
	buf := make([]byte, 2048)
	for side, fd := range w.sockets {
		for n, err := unix.Read(fd, buf); err == nil; n, err = unix.Read(fd, buf) {
			p := frames.Packet(buf[:n])
			if protocol, _ := p.Protocol(); protocol != track.TCP && protocol != track.UDP || len(p.Transport()) == 20 && protocol == track.TCP {
				continue // the gateway's own ICMP or RST
			}
			tuple, connection, ip := natlab.TupleOf(buf[:n]), int(buf[n-2]), p.Network()
			if buf[n-1] == 0 {
				w.answer[connection], w.answerSide[connection] = tuple.Reverse(), side
			}
			header, summed := ip[:8], packet.Sum(p.Transport(), p.PseudoSum()) == 0xffff
			if p.Version() == 4 {
				header, summed = ip[:10], summed && packet.Sum(ip[:20], 0) == 0xffff
			}
			w.delivered = append(w.delivered, fmt.Sprintf("packet %05d of connection %d: side %d, %s > %s, header %x, checksums %v",
				binary.BigEndian.Uint32(buf[n-6:]), connection, side, unlessDrawn(tuple.Src, connection), unlessDrawn(tuple.Dst, connection), header, summed))
		}
	}
}

// unlessDrawn leaves out a port that Linux has drawn at random.
func unlessDrawn(end netip.AddrPort, connection int) string {
	if slices.Contains([]int{53, 80, 443, 8080, 1000 + connection}, int(end.Port())) {
		return end.String()
	}
	return end.Addr().String()
}

// awaitHandled waits until braid has dealt with every frame.
func (w *world) awaitHandled() {
	for start := time.Now(); ; {
		s, err := control.Client{Path: w.socket}.Status(w.t.Context())
		check(w.t, err)
		var handled uint64
		for _, p := range s.Ports {
			handled += p.TxPackets + p.XDP["host"]
		}
		for _, counts := range []map[string]uint64{s.Punted, s.Dropped} {
			for _, n := range counts {
				handled += n
			}
		}
		if handled >= uint64(w.sent) {
			w.sent = int(handled)
			return
		} else if time.Since(start) > 10*time.Second {
			w.t.Fatalf("%d of %d frames are accounted for", handled, w.sent)
		}
	}
}

func randomOriginal(r *rand.Rand, n int) track.Tuple {
	v6, from, to := r.IntN(2) == 0, natlab.Inside, natlab.Outside
	if r.IntN(4) == 0 {
		from, to = to, from
	}
	t := track.Tuple{Src: natlab.End(from, 3+r.IntN(3), v6, 1000+n), Dst: natlab.End(to, 3+r.IntN(3), v6, oneOf(r, 53, 80, 443)), Protocol: oneOf[uint8](r, track.TCP, track.UDP)}
	if r.IntN(4) == 0 {
		t.Dst = natlab.End(natlab.Outside, 1, v6, 8080)
	}
	return t
}

func sameAsLinuxUnderRandomRules(t *testing.T, r *rand.Rand) (carried, delivered float64) {
	const phases, volleys = 4, 28
	linux, braid := newWorld(t), newWorld(t)
	history := "nft -f - <<END\n" + randomFilter(r) + randomNAT(r) + "\nEND"
	linux.sh(history)
	braid.sh(history)
	braid.start("")
	var moves [randomConnections]move
	var begins [randomConnections]int
	for n := range moves {
		moves[n], begins[n] = move{connection: n, original: randomOriginal(r, n)}, 2*r.IntN(phases*volleys/4)*r.IntN(2)
	}
	for volley := range phases * volleys {
		if volley%volleys == 0 && volley > 0 {
			change, ruleset := randomChange(r)
			history += fmt.Sprintf("\n# before packet %d\n%s", volley*randomConnections, change)
			before := braid.metrics().sum("braid_firewall_changes_total")
			linux.sh(change)
			braid.sh(change)
			// A change has a second to take hold, but braid counts those of the ruleset once they have.
			for end := time.Now().Add(time.Second); time.Now().Before(end) && (!ruleset || braid.metrics().sum("braid_firewall_changes_total") == before); {
				time.Sleep(10 * time.Millisecond)
			}
		}
		for n := range moves {
			m, age := &moves[n], volley-begins[n]
			m.serial, m.answers, m.size, m.ttl = volley*randomConnections+n, age%2 == 1, oneOf(r, 0, 0, 301, 1000), oneOf[byte](r, 64, 64, 64, 5)
			switch m.flags = oneOf[byte](r, natlab.ACK, natlab.ACK|natlab.PSH); {
			case age < 0:
				continue
			case age < 2:
				m.flags, m.size = []byte{natlab.SYN, natlab.SYN | natlab.ACK}[age], 0
			case r.IntN(300) == 0:
				m.flags = oneOf[byte](r, natlab.FIN|natlab.ACK, natlab.RST|natlab.ACK)
			}
			linux.play(*m)
			braid.play(*m)
		}
		braid.awaitHandled()
		for end := time.Now().Add(time.Second); ; time.Sleep(time.Millisecond) {
			linux.collect()
			if braid.collect(); len(linux.delivered) == len(braid.delivered) || time.Now().After(end) {
				break
			}
		}
		slices.Sort(linux.delivered)
		slices.Sort(braid.delivered)
		if diff := cmp.Diff(linux.delivered, braid.delivered); diff != "" {
			t.Fatalf("-Linux +braid:\n%s\n%s\n%s\nLinux:\n%s\nbraid:\n%s", diff, history, braid.ask("status"), linux.sh("cat /proc/net/nf_conntrack"), braid.sh("cat /proc/net/nf_conntrack"))
		}
		delivered += float64(len(linux.delivered))
		linux.delivered, braid.delivered = nil, nil
	}
	return braid.metrics().sum("braid_tx_packets_total"), delivered
}

// For a long run: go test ./test/wire -run RandomRules -runs 100 -seed $RANDOM
func TestSameAsLinuxUnderRandomRules(t *testing.T) {
	fast(t)
	labtest.Tools(t, "conntrack")
	var carried, delivered float64
	seeds(t, 2, func(t *testing.T, r *rand.Rand) {
		c, d := sameAsLinuxUnderRandomRules(t, r)
		carried, delivered = carried+c, delivered+d
	})
	if t.Logf("braid carried %.0f of the %.0f packets that were delivered", carried, delivered); carried == 0 || carried < delivered/4 {
		t.Error("that is too few to show much")
	}
}
