package wire_test

import (
	"encoding/binary"
	"encoding/hex"
	"flag"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/gopacket/layers"

	"braid/internal/lab"
	"braid/internal/lab/frames"
	"braid/internal/lab/labtest"
	"braid/packet"
)

var randomRuns = flag.Int("runs", 0, "how many seeds the random differential tests try, if not their few")

// seeds runs a subtest for each seed.
func seeds(t *testing.T, few int, f func(*testing.T, *rand.Rand)) {
	if *randomRuns > 0 {
		few = *randomRuns
	}
	for i := range uint64(few) {
		t.Run(fmt.Sprint("seed", *soakSeed+i), func(t *testing.T) { f(t, rand.New(rand.NewPCG(*soakSeed+i, 0))) })
	}
}

func oneOf[T any](r *rand.Rand, all ...T) T { return all[r.IntN(len(all))] }

// routedLink is an interface of a random host. The n-th has the networks 198.18.n.0/24 and 2001:db8:n::/64.
type routedLink struct {
	name string
	port int
	mac  net.HardwareAddr
	tags []byte
	vrf  bool
}

// randomHost is the commands that set a router up, between the ports r0 and r1.
type randomHost struct {
	*rand.Rand
	links    []routedLink
	commands [3][]string // for "ip", and then for "ip -4" and "ip -6"
	sysctls  []string
	groups   int
}

func (h *randomHost) do(family int, format string, args ...any) {
	h.commands[family] = append(h.commands[family], fmt.Sprintf(format, args...))
}

// hostAddr returns an address on the n-th link. Family 1 is IPv4, and 2 is IPv6.
func hostAddr(family, link, host int) string {
	return fmt.Sprintf([...]string{1: "198.18.%d.%d", 2: "2001:db8:%d::%d"}[family], link, host)
}

// farNet returns a network beyond the gateways. They overlap, so that the longest prefix matters.
func (h *randomHost) farNet(family int) string {
	if h.IntN(8) == 0 {
		return "default"
	}
	p, _ := netip.MustParseAddr(h.farAddr(family)).Prefix([...]int{1: 21, 2: 45}[family] + oneOf(h.Rand, 0, 1, 2, 3, 3, 9))
	return p.String()
}

func (h *randomHost) farAddr(family int) string {
	return fmt.Sprintf([...]string{1: "198.19.%d.%d", 2: "2001:db8:10%d::%d"}[family], h.IntN(8), 1+h.IntN(9))
}

// newRandomHost has VLANs and a VRF only if the kernel is the guest's.
func newRandomHost(r *rand.Rand, guest bool) *randomHost {
	h := &randomHost{Rand: r, links: []routedLink{{name: "r0", mac: lab.MAC("r0")}, {name: "r1", port: 1, mac: lab.MAC("r1")}}}
	if guest {
		h.do(0, "link add red up type vrf table 11")
	}
	for n := 2; n < 6; n++ {
		l := h.links[h.IntN(len(h.links))]
		parent := l.name
		if l.name, l.vrf = fmt.Sprint("u", n), guest && h.IntN(3) == 0; guest && len(l.tags) < 8 && h.IntN(4) > 0 {
			kind, name := uint32(0x8100), "802.1q"
			if len(l.tags) == 0 && h.IntN(4) == 0 {
				kind, name = 0x88a8, "802.1ad"
			}
			l.tags = binary.BigEndian.AppendUint32(slices.Clone(l.tags), kind<<16|uint32(100*n))
			h.do(0, "link add %s link %s type vlan protocol %s id %d", l.name, parent, name, 100*n)
		} else {
			l.mac = lab.MAC(l.name)
			h.do(0, "link add %s link %s address %s type macvlan mode %s", l.name, parent, l.mac, oneOf(r, "private", "vepa", "bridge"))
		}
		if l.vrf {
			h.do(0, "link set %s master red", l.name)
		}
		h.do(0, "link set %s up\naddr add %s/24 dev %[1]s\naddr add %[3]s/64 dev %[1]s nodad", l.name, hostAddr(1, n, 1), hostAddr(2, n, 1))
		h.links = append(h.links, l)
	}
	h.do(0, "link set %s mtu 1300", h.links[len(h.links)-1].name)
	for family := 1; family <= 2; family++ {
		for n, l := range h.links {
			// Host 6 has no entry.
			for host := 2; host <= 5; host++ {
				state := oneOf(r, "permanent", "permanent", "stale", "reachable", "noarp")
				if h.do(0, "neigh replace %s dev %s lladdr 02:00:00:00:%02x:%02x nud %s", hostAddr(family, n, host), l.name, n, host, state); host > 2 && h.IntN(5) == 0 {
					h.do(0, "neigh replace %s dev %s nud failed", hostAddr(family, n, host), l.name)
				}
			}
		}
		h.addRoutes(family)
		for range oneOf(r, 0, 2, 6, 20) {
			h.addRule(family)
		}
		name := [...]string{1: "ipv4", 2: "ipv6"}[family]
		h.sysctls = append(h.sysctls, fmt.Sprintf("net/%s/fib_multipath_hash_policy=%d", name, h.IntN(4)), fmt.Sprintf("net/%s/fib_multipath_hash_fields=%d", name, 1+h.IntN(0xfff)))
	}
	h.sysctls = append(h.sysctls, fmt.Sprint("net/ipv4/fib_multipath_use_neigh=", h.IntN(2)), fmt.Sprint("net/ipv4/fib_multipath_hash_seed=", 1+h.Uint32N(1<<32-1)),
		fmt.Sprint("net/ipv4/conf/all/rp_filter=", oneOf(r, 0, 0, 0, 1, 2)))
	return h
}

func (h *randomHost) addRoutes(family int) {
	for range 24 {
		net := h.farNet(family)
		table := fmt.Sprint(" table ", oneOf(h.Rand, "main", "main", "main", "default", "10", "11", "1000"), " metric ", 1+h.IntN(200))
		// The hops of one route differ in their links.
		links := h.Perm(len(h.links))
		via := func(i int) string {
			return fmt.Sprintf("via %s dev %s", hostAddr(family, links[i], 2+h.IntN(4)), h.links[links[i]].name)
		}
		switch kind := h.IntN(10); {
		case kind == 0:
			h.do(family, "route replace %s %s%s", oneOf(h.Rand, "blackhole", "throw", "throw", "prohibit"), net, table)
		case kind < 4:
			h.do(family, "route replace %s%s %s", net, table, via(0))
		case kind < 8:
			h.do(family, "route replace %s%s nexthop %s nexthop %s weight %d nexthop %s", net, table, via(0), via(1), 1+h.IntN(4), via(2))
		default:
			h.groups += 3
			h.do(family, "nexthop add id %d %s\nnexthop add id %d %s", h.groups, via(0), h.groups+1, via(1))
			h.do(family, "@nexthop add id %d group %d/%d,%d\nroute replace %s%s nhid %[1]d", h.groups+2, h.groups, h.groups+1, 1+h.IntN(4), net, table)
		}
	}
}

func (h *randomHost) addRule(family int) {
	priority := 1 + h.IntN(40)*50
	// With a protocol of its own, Linux takes no rule for a repeat of another.
	rule := fmt.Sprint("rule add protocol ", len(h.commands[family]), " priority ", priority, oneOf(h.Rand, "", "", "", "", "", " not"))
	link := h.IntN(len(h.links))
	selectors := []string{
		"from " + hostAddr(family, link, 0) + [...]string{1: "/24", 2: "/64"}[family], "to " + h.farNet(family), "iif " + oneOf(h.Rand, h.links[link].name, "lo", "gone"),
		"ipproto " + oneOf(h.Rand, "tcp", "udp", "47"), oneOf(h.Rand, "dport 2001", "sport 1000-1003", "dport 2002-2005"),
		oneOf(h.Rand, "tos 0x10", "fwmark 1", "fwmark 0/1", "oif r1", "uidrange 0-5", "uidrange 9-10"),
	}
	for _, i := range h.Perm(len(selectors))[:1+h.IntN(2)] {
		rule += " " + selectors[i]
	}
	h.do(family, "%s %s", rule, oneOf(h.Rand, "lookup 10", "lookup 10", "lookup 11", "lookup 1000", "lookup 1000", "lookup main suppress_prefixlength 0",
		"lookup 10 suppress_prefixlength "+[...]string{1: "22", 2: "46"}[family], fmt.Sprint("goto ", priority+50*(1+h.IntN(3))), "goto 32766", "nop", oneOf(h.Rand, "blackhole", "prohibit")))
}

// apply runs the commands. A nexthop group, which has an @, takes no family.
func (h *randomHost) apply(t *testing.T, host *lab.Host) {
	var script strings.Builder
	batch := func(option string, lines []string) {
		fmt.Fprintf(&script, "ip %s -batch - <<END\n%s\nEND\n", option, strings.Join(lines, "\n"))
	}
	batch("", h.commands[0])
	for family, option := range map[int]string{1: "-4", 2: "-6"} {
		var first, groups, last []string
		for _, c := range h.commands[family] {
			if group, route, _ := strings.Cut(c, "\n"); c[0] == '@' {
				groups, last = append(groups, group[1:]), append(last, route)
			} else {
				first = append(first, c)
			}
		}
		batch(option, first)
		batch("", groups)
		batch(option, last)
	}
	sh(t, host, script.String())
	check(t, host.Sysctl(h.sysctls...))
}

// frame returns a random packet, and the port that it is for.
func (h *randomHost) frame() (port int, frame []byte) {
	family, n := 1+h.IntN(2), h.IntN(len(h.links))
	l := h.links[n]
	src := oneOf(h.Rand, hostAddr(family, n, 2+h.IntN(60)), hostAddr(family, n, 2), h.farAddr(family))
	dst := oneOf(h.Rand, h.farAddr(family), h.farAddr(family), h.farAddr(family), hostAddr(family, h.IntN(len(h.links)), 2+h.IntN(5)))
	ttl, tos, label := oneOf[uint8](h.Rand, 1, 9, 9, 9, 9, 9, 9, 9, 9), oneOf[uint8](h.Rand, 0, 0, 0x10, 0xb1), oneOf(h.Rand, 0, h.Uint32N(1<<20))
	flags := oneOf(h.Rand, 0, layers.IPv4DontFragment, layers.IPv4DontFragment, layers.IPv4MoreFragments)
	frame = frames.Spec{
		SrcMAC: lab.MAC("far"), DstMAC: l.mac, TCP: h.IntN(2) == 0, Payload: make([]byte, oneOf(h.Rand, 16, 64, 64, 64, 1300)),
		Src: net.JoinHostPort(src, fmt.Sprint(1000+h.IntN(8))), Dst: net.JoinHostPort(dst, fmt.Sprint(2000+h.IntN(8))),
		V4: func(ip *layers.IPv4) { ip.TTL, ip.TOS, ip.Flags = ttl, tos, flags },
		V6: func(ip *layers.IPv6) { ip.HopLimit, ip.TrafficClass, ip.FlowLabel = ttl, tos, label },
	}.Bytes()
	if h.IntN(4) == 0 && len(frame) < 1000 {
		frame = h.wrap(frame, family)
	}
	tags := slices.Clone(l.tags)
	if len(tags) > 0 {
		tags[2] |= byte(h.IntN(8)) << 5
	}
	return l.port, slices.Insert(frame, 12, tags...)
}

// wrap makes the frame's payload another packet, in a tunnel or as an ICMP error's quote.
func (h *randomHost) wrap(frame []byte, family int) []byte {
	innerFamily, kind := 1+h.IntN(2), h.IntN(4)
	if kind >= 2 {
		innerFamily = family
	}
	inner := frames.Spec{Src: net.JoinHostPort(h.farAddr(innerFamily), "7"), Dst: net.JoinHostPort(h.farAddr(innerFamily), fmt.Sprint(h.IntN(99)))}.Bytes()
	protocol, payload := [...]byte{1: 4, 2: 41}[innerFamily], inner[14:]
	switch kind {
	case 1:
		protocol, payload = 47, slices.Concat([]byte{0x20, 0}, inner[12:14], []byte{0, 0, 0, 5}, payload)
	case 2, 3: // an error, or an echo request that looks like one
		types := [...][2]byte{1: {11, 8}, 2: {3, 128}}[family]
		protocol, payload = [...]byte{1: 1, 2: 58}[family], slices.Concat([]byte{types[kind-2], 0, 0, 0, 0, 0, 0, 0}, payload)
	}
	if family == 2 {
		frame = append(frame[:54], payload...)
		frame[20] = protocol
		binary.BigEndian.PutUint16(frame[18:], uint16(len(payload)))
		return frame
	}
	frame = append(frame[:34], payload...)
	frame[23] = protocol
	binary.BigEndian.PutUint16(frame[16:], uint16(20+len(payload)))
	return resum(frame)
}

// describeFrame describes a frame, without what Linux chooses at random in its own
// packets. It returns "" for the ICMP messages whose rate Linux limits in any case.
func describeFrame(port int, frame []byte) string {
	p := frames.Packet(frame)
	protocol, _ := p.Protocol()
	ip, own := p.Network(), p.Src().IsLinkLocalUnicast() || p.Src().As16()[15] == 1 && !strings.HasPrefix(p.Src().String(), "198.19") && !strings.HasPrefix(p.Src().String(), "2001:db8:10")
	switch message := p.Transport(); {
	case !own:
	case protocol == 1 && (message[0] == 5 || message[0] == 3 && message[1] != 4), protocol == 58 && (message[0] == 1 || message[0] == 137):
		return ""
	case p.Version() == 4:
		clear(ip[4:6])
		clear(ip[10:12])
	default:
		clear(ip[1:4])
	}
	return fmt.Sprintf("r%d %v>%v %s %04x", port, p.Src(), p.Dst(), hex.EncodeToString(p.Bytes()[:min(p.Len(), 70)]), packet.Sum(p.Bytes(), 0))
}

func sameAsLinuxOnARandomHost(t *testing.T, r *rand.Rand, guest bool) {
	line := newLine(t, 1)
	if guest {
		optional(t, line.Router, "ip link add probe link r0 type vlan id 1; ip link del probe")
	}
	// The ends only listen, and no timer of the router's may run out.
	for _, end := range []*lab.Host{line.Left, line.Right} {
		sh(t, end, "ip addr flush scope global")
	}
	quiet := []string{"net/ipv4/icmp_ratemask=0", "net/ipv6/icmp/ratemask=\n"}
	h := newRandomHost(r, guest)
	h.apply(t, line.Router)
	for _, l := range h.links {
		for _, family := range []string{"ipv4", "ipv6"} {
			// ICMP errors that wait for a neighbour would fill the buffer of the socket that sends them all.
			for _, setting := range []string{"delay_first_probe_time=999", "retrans_time_ms=999000", "unres_qlen_bytes=0"} {
				quiet = append(quiet, fmt.Sprintf("net/%s/neigh/%s/%s", family, l.name, setting))
			}
		}
	}
	check(t, line.Router.Sysctl(quiet...))
	taps := []*wiretap{tap(t, line.Left, "a0"), tap(t, line.Right, "b0")}
	ports, all, gap := make([]int, 600), make([][]byte, 600), 100*time.Microsecond
	for i := range all {
		ports[i], all[i] = h.frame()
	}
	if *emulated {
		gap = 3 * time.Millisecond
	}
	observe := func() (seen []string) {
		for i, frame := range all {
			taps[ports[i]].send(t, frame)
			time.Sleep(gap)
		}
		for port, tap := range taps {
			for _, frame := range tap.received() {
				seen = append(seen, describeFrame(port, frame))
			}
		}
		slices.Sort(seen)
		return slices.DeleteFunc(seen, func(s string) bool { return s == "" })
	}
	linux := observe()
	router := startRouter(t, line.Router)
	braid, m := observe(), router.metrics()
	sent := m.sum("braid_tx_packets_total")
	t.Logf("%d frames came out of Linux; braid sent %.0f itself", len(linux), sent)
	if diff := cmp.Diff(linux, braid); diff != "" {
		t.Errorf("(-Linux +braid):\n%s\n%q\n%q", diff, h.commands, h.sysctls)
	}
	// Nothing on these hosts is beyond braid, so the frames are not the same for being Linux's.
	for _, reason := range []string{"unjudged_rule", "other_egress", "other_ingress", "unmodelled_route"} {
		if n := m.sum("braid_punted_packets_total", reason) + m.sum("braid_xdp_packets_total", "foreign"); n > 0 {
			t.Errorf("%.0f frames were left to Linux as %s or foreign", n, reason)
		}
	}
}

func TestSameAsLinuxOnRandomHosts(t *testing.T) {
	labtest.Root(t)
	if _, err := os.Stat("/proc/sys/net/ipv4/fib_multipath_hash_seed"); err != nil {
		t.Skip("this needs Linux 6.11, whose multipath seed can be set")
	}
	seeds(t, 4, func(t *testing.T, r *rand.Rand) { sameAsLinuxOnARandomHost(t, r, false) })
}

func TestGuestSameAsLinuxOnRandomHostsWithVLANsAndVRFs(t *testing.T) {
	if _, err := os.Stat("/proc/sys/net/ipv4/fib_multipath_hash_seed"); err != nil {
		t.Skip("this needs Linux 6.11, whose multipath seed can be set")
	}
	seeds(t, 2, func(t *testing.T, r *rand.Rand) { sameAsLinuxOnARandomHost(t, r, true) })
}
