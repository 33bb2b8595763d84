// Package natlab makes a gateway of a test's own network namespace, and passes
// frames through it, so that Linux's firewall can serve as an oracle.
//
//	a0 -- r0 gateway r1 -- b0
//
// Side n has the networks 198.18.n.0/24 and 2001:db8:n::/64. The gateway is 1 on
// each, and hosts 2 to 5 exist only in the frames. Use it under labtest.Isolate.
package natlab

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"braid/internal/lab"
	"braid/internal/lab/frames"
	"braid/internal/lab/labtest"
	"braid/internal/linux/firewall"
	"braid/internal/stage/track"
)

// The two sides.
const Inside, Outside = 0, 1

// TCP's flags.
const FIN, SYN, RST, PSH, ACK = 0x01, 0x02, 0x04, 0x08, 0x10

// Gateway is the namespace. It answers for its own routes as a router would.
type Gateway struct {
	Devices [2]*firewall.Device
	t       testing.TB
	sockets [2]int
	serial  uint64
}

// New sets the caller's namespace up, which must be a new one.
func New(t testing.TB) *Gateway {
	labtest.Tools(t, "ip", "nft")
	if links, err := net.Interfaces(); err != nil || len(links) == 0 || links[0].Flags&net.FlagUp != 0 {
		t.Fatal("natlab needs a new network namespace; call labtest.Isolate")
	}
	g := &Gateway{t: t}
	g.Sysctl("ipv4/ip_forward=1", "ipv6/conf/all/forwarding=1", "ipv6/conf/default/accept_dad=0", "ipv4/conf/all/rp_filter=0", "ipv4/conf/default/rp_filter=0")
	for side, peer := range []string{"a0", "b0"} {
		name := fmt.Sprint("r", side)
		script := fmt.Sprintf("link add %s address %s group %d up type veth peer name %s\nlink set %[4]s up\n", name, lab.MAC(name), 7*side, peer)
		script += fmt.Sprintf("address add %v/24 dev %s\naddress add %v/64 dev %[2]s nodad\n", Address(side, 1, false), name, Address(side, 1, true))
		for host := 2; host <= 5; host++ {
			for _, v6 := range []bool{false, true} {
				script += fmt.Sprintf("neighbour add %v lladdr %s dev %s\n", Address(side, host, v6), lab.MAC("host"), name)
			}
		}
		g.Run(script, "ip", "-batch", "-")
		g.Devices[side] = &firewall.Device{Index: g.index(name), Name: name, Kind: "veth", Group: uint32(7 * side)}
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
		labtest.Check(t, err)
		t.Cleanup(func() { _ = unix.Close(fd) })
		all := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})
		labtest.Check(t, unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: g.index(peer)}))
		g.sockets[side] = fd
	}
	labtest.Eventually(t, 10*time.Second, func() error {
		for side := range 2 {
			if _, ok := g.Pass(side, g.Frame(track.Tuple{Src: End(side, 5, true, 9), Dst: End(1-side, 5, true, 9), Protocol: track.UDP}, 0, nil), 0); !ok {
				return fmt.Errorf("side %d is not up", side)
			}
		}
		return nil
	})
	return g
}

func (g *Gateway) index(name string) int {
	link, err := net.InterfaceByName(name)
	labtest.Check(g.t, err)
	return link.Index
}

// Address returns that of a host.
func Address(side, host int, v6 bool) netip.Addr {
	if v6 {
		return netip.MustParseAddr(fmt.Sprintf("2001:db8:%d::%d", side, host))
	}
	return netip.AddrFrom4([4]byte{198, 18, byte(side), byte(host)})
}

// End returns a port of a host.
func End(side, host int, v6 bool, port int) netip.AddrPort {
	return netip.AddrPortFrom(Address(side, host, v6), uint16(port))
}

// SideOf returns the side that has an address.
func SideOf(a netip.Addr) int {
	if a.Is4() {
		return int(a.As4()[2])
	}
	return int(a.As16()[5])
}

// Run runs a program on an input, and returns its output.
func (g *Gateway) Run(input string, command ...string) string {
	g.t.Helper()
	cmd := exec.Command(command[0], command[1:]...)
	cmd.Stdin = strings.NewReader(input)
	out, err := cmd.CombinedOutput()
	if err != nil {
		g.t.Fatalf("%v: %v\n%s\n%s", command, err, out, input)
	}
	return string(out)
}

// Nft applies a script.
func (g *Gateway) Nft(script string) {
	g.t.Helper()
	g.Run(script+"\n", "nft", "-f", "-")
}

// Sysctl applies settings under net, such as "ipv4/ip_forward=1".
func (g *Gateway) Sysctl(settings ...string) {
	for _, setting := range settings {
		key, value, _ := strings.Cut(setting, "=")
		labtest.Check(g.t, os.WriteFile("/proc/sys/net/"+key, []byte(value), 0))
	}
}

// Frame returns a frame that ends in a serial number. All TCP segments have the
// sequence number 0, so conntrack takes them only if it is liberal or their flags
// are those of a handshake. Vary may be nil.
func (g *Gateway) Frame(t track.Tuple, flags byte, vary func(*frames.Spec)) []byte {
	spec := frames.Spec{SrcMAC: lab.MAC("host"), Src: t.Src.String(), Dst: t.Dst.String(), TCP: t.Protocol == track.TCP}
	if vary != nil {
		vary(&spec)
	}
	g.serial++
	spec.Payload = binary.BigEndian.AppendUint64(spec.Payload, g.serial)
	frame := spec.Bytes()
	if spec.TCP {
		return SetTCP(frame, flags, 0, 0)
	}
	return frame
}

// SetTCP returns the frame with other flags and numbers.
func SetTCP(frame []byte, flags byte, sequence, acknowledged uint32) []byte {
	p := frames.Packet(frame)
	tcp := p.Transport()
	binary.BigEndian.PutUint32(tcp[4:], sequence)
	binary.BigEndian.PutUint32(tcp[8:], acknowledged)
	tcp[13] = flags
	binary.BigEndian.PutUint16(tcp[16:], p.PseudoSum())
	p.FinishChecksum()
	return p.Bytes()
}

// Pass sends a frame in at a side, and returns it if it comes out at either
// within the time. Linux mostly forwards it before the send returns.
func (g *Gateway) Pass(side int, frame []byte, wait time.Duration) (out []byte, ok bool) {
	copy(frame, lab.MAC(g.Devices[side].Name))
	if _, err := unix.Write(g.sockets[side], frame); err != nil {
		return nil, false
	}
	buf, protocol := make([]byte, 2048), TupleOf(frame).Protocol
	for deadline := time.Now().Add(wait); ; time.Sleep(time.Millisecond) {
		for _, fd := range g.sockets {
			for n, err := unix.Read(fd, buf); err == nil; n, err = unix.Read(fd, buf) {
				if bytes.HasSuffix(buf[:n], frame[len(frame)-8:]) && TupleOf(buf[:n]).Protocol == protocol {
					return buf[:n], true
				}
			}
		}
		if time.Now().After(deadline) {
			return nil, false
		}
	}
}

// TupleOf returns a frame's tuple.
func TupleOf(frame []byte) track.Tuple {
	p := frames.Packet(frame)
	src, dst, _ := p.Ports()
	protocol, _ := p.Protocol()
	return track.Tuple{Src: netip.AddrPortFrom(p.Src(), src), Dst: netip.AddrPortFrom(p.Dst(), dst), Protocol: protocol}
}

// Connect opens a connection through Linux, and returns the tuple with which its
// replies arrive. For TCP, each side's next sequence number is then 9.
func (g *Gateway) Connect(original track.Tuple) (reply track.Tuple) {
	g.t.Helper()
	pass := func(t track.Tuple, flags byte, sequence, acknowledged uint32) []byte {
		frame := g.Frame(t, 0, nil)
		if t.Protocol == track.TCP {
			frame = SetTCP(frame, flags, sequence, acknowledged)
		}
		out, ok := g.Pass(SideOf(t.Src.Addr()), frame, 2*time.Second)
		if !ok {
			g.t.Fatalf("Linux does not forward %v with flags %#x", t, flags)
		}
		return out
	}
	reply = TupleOf(pass(original, SYN, 0, 0)).Reverse()
	pass(reply, SYN|ACK, 0, 9)
	pass(original, ACK, 9, 9)
	return reply
}

// AddressType is that of firewall.Routes.
func (g *Gateway) AddressType(q firewall.Lookup) (uint8, bool) {
	side := SideOf(q.To)
	if q.To == Address(side, 1, q.To.Is6()) {
		return unix.RTN_LOCAL, q.Via == nil || q.Via == g.Devices[side]
	}
	return unix.RTN_UNICAST, true
}

// RouteDevice is that of firewall.Routes.
func (g *Gateway) RouteDevice(q firewall.Lookup) (int, bool) {
	side := SideOf(q.To)
	if d := g.Devices[side]; q.To != Address(side, 1, q.To.Is6()) && (q.Via == nil || q.Via == d) {
		return d.Index, true
	}
	return 0, true
}

// Device is that of conntrack.Router.
func (g *Gateway) Device(index int) *firewall.Device {
	for _, d := range g.Devices {
		if d.Index == index {
			return d
		}
	}
	return nil
}

// Egress is that of conntrack.Router.
func (g *Gateway) Egress(_ track.Side, _, leaves track.Tuple) (track.Side, bool) {
	index, _ := g.RouteDevice(firewall.Lookup{To: leaves.Dst.Addr()})
	return track.Side{Index: int32(index)}, index != 0
}
