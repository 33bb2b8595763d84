package mirror

import (
	"fmt"
	"log/slog"
	"net/netip"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"braid/internal/base/steering"
	"braid/internal/lab/labtest"
	"braid/internal/stage/fib"
)

func ip(t *testing.T, script string) {
	t.Helper()
	cmd := exec.Command("ip", "-batch", "-")
	cmd.Stdin = strings.NewReader(strings.ReplaceAll(script, ";", "\n") + "\n")
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
}

func describe(r *fib.Route) string {
	text := r.Kind.String()
	for _, h := range r.Hops {
		text += " " + h.Link.State().Name
		if h.Gateway != nil {
			text += fmt.Sprintf("/%v", h.Gateway.Addr)
			if mac := h.Gateway.MAC(); mac != nil {
				text += "=" + mac.String()
			}
		}
		if h.Weight > 1 {
			text += fmt.Sprintf("*%d", h.Weight)
		}
	}
	if r.MTU != 0 {
		text += fmt.Sprint(" mtu ", r.MTU)
	}
	return text
}

func start(t *testing.T) (*Mirror, *sync.Map) {
	table, err := fib.New()
	labtest.Check(t, err)
	var locals sync.Map
	m, err := Start(fib.NewRouting(table), []string{"x"}, false, Hooks{
		Local: func(_ uint32, a netip.Addr, is bool) { locals.Store(a, is) },
		Ports: func([]Port) {}, Links: func([]Interface, steering.Links) {}, Log: slog.Default(),
	})
	labtest.Check(t, err)
	return m, &locals
}

const twoLinks = `link add x type veth peer x1; link add y type veth peer y1; link set x up; link set x1 up; link set y up; link set y1 up;
	addr add 198.18.0.1/24 dev x; addr add 198.18.1.1/24 dev y; addr add 2001:db8::1/64 dev x nodad; addr add 2001:db8:1::1/64 dev y nodad`

func (m *Mirror) expect(t *testing.T, addr, want string) {
	t.Helper()
	labtest.Eventually(t, 10*time.Second, func() error {
		if got := describe(m.table.Lookup(netip.MustParseAddr(addr))); got != want {
			return fmt.Errorf("%s: got %q, want %q", addr, got, want)
		}
		return nil
	})
}

// Each step is checked in a mirror that follows the notifications, and in a new
// one that has only a dump.
func TestFollowsTheKernel(t *testing.T) {
	labtest.Tools(t, "ip")
	if !labtest.Isolate(t) {
		return
	}
	ip(t, twoLinks)
	live, locals := start(t)
	defer live.Close()
	const a, b = "198.19.1.1", "2001:db8:9::1"
	for _, step := range []struct{ change, addr, want string }{
		{"", a, "none"},
		{"", "198.18.0.1", "local"},
		{"", "198.18.0.255", "local"},
		{"", "198.18.0.9", "unicast x"},
		{"route add 198.19.0.0/16 via 198.18.0.2", a, "unicast x/198.18.0.2"},
		{"neigh add 198.18.0.2 lladdr 02:00:00:00:00:02 dev x", a, "unicast x/198.18.0.2=02:00:00:00:00:02"},
		{"neigh del 198.18.0.2 dev x", a, "unicast x/198.18.0.2"},
		{"route add 198.19.1.0/24 via 198.18.0.3 metric 20; route add 198.19.1.0/24 via 198.18.1.3 metric 10 mtu 1300", a, "unicast y/198.18.1.3 mtu 1300"},
		{"route del 198.19.1.0/24 metric 10", a, "unicast x/198.18.0.3"},
		{"route append 198.19.1.0/24 via 198.18.0.4 metric 20", a, "unicast x/198.18.0.3"},
		{"route prepend 198.19.1.0/24 via 198.18.0.5 metric 20", a, "unicast x/198.18.0.5"},
		{"route del 198.19.1.0/24 via 198.18.0.5; route del 198.19.1.0/24 via 198.18.0.3", a, "unicast x/198.18.0.4"},
		{"route replace blackhole 198.19.1.0/24 metric 20", a, "blackhole"},
		{"route replace prohibit 198.19.1.0/24 metric 20", a, "unreachable"},
		{"route replace throw 198.19.1.0/24 metric 20", a, "throw"},
		{"route replace 198.19.1.0/24 metric 20 via inet6 2001:db8:1::2", a, "unicast y/2001:db8:1::2"},
		{"route add 198.19.1.0/24 tos 0x10 via 198.18.0.2", a, "unmodelled"},
		{"route flush 198.19.1.0/24; route add 198.19.1.0/24 via 198.18.1.2 table 7", a, "unicast x/198.18.0.2"},
		{"route add 198.19.1.0/24 nexthop via 198.18.0.2 nexthop via 198.18.1.2 weight 3", a, "unicast x/198.18.0.2 y/198.18.1.2*3"},
		{"link set y down", a, "unicast x/198.18.0.2"},
		{"", "198.18.1.9", "none"},
		{"link set y up; addr add 2001:db8:1::1/64 dev y nodad", a, "unicast x/198.18.0.2 y/198.18.1.2*3"},

		{"route add 2001:db8:9::/48 via 2001:db8::2", b, "unicast x/2001:db8::2"},
		{"route append 2001:db8:9::/48 via 2001:db8:1::2; route del 2001:db8:9::/48 via 2001:db8::2", b, "unicast y/2001:db8:1::2"},
		{"route append 2001:db8:9::/48 via 2001:db8::4", b, "unicast y/2001:db8:1::2 x/2001:db8::4"},
		{"route replace 2001:db8:9::/48 nexthop via 2001:db8::2 nexthop via 2001:db8::3", b, "unicast x/2001:db8::2 x/2001:db8::3"},
		{"route add 2001:db8:9::/48 from 2001:db8:7::/48 via 2001:db8::2", b, "unmodelled"},
		{"route add local 2001:db8:8::/47 dev x", b, "local"},

		{"nexthop add id 1 via 198.18.0.7 dev x; nexthop add id 2 via 198.18.1.7 dev y; nexthop add id 3 group 1/2,5; route replace 198.19.1.0/24 nhid 3", a, "unicast x/198.18.0.7 y/198.18.1.7*5"},
		{"nexthop replace id 1 via 198.18.0.8 dev x", a, "unicast x/198.18.0.8 y/198.18.1.7*5"},
		{"nexthop del id 2", a, "unicast x/198.18.0.8"},
		{"nexthop del id 1", a, "unicast x/198.18.0.2"},
		{"addr del 198.18.0.1/24 dev x", a, "none"},
	} {
		t.Log(step.change)
		ip(t, step.change)
		live.expect(t, step.addr, step.want)
		dumped, _ := start(t)
		dumped.expect(t, step.addr, step.want)
		dumped.Close()
	}
	for addr, want := range map[string]bool{"198.18.0.1": false, "198.18.1.1": true, "2001:db8::1": true} {
		if got, _ := locals.Load(netip.MustParseAddr(addr)); got != want {
			t.Errorf("%s is reported as local: %v", addr, got)
		}
	}
}

func TestResyncsAfterAnOverrun(t *testing.T) {
	labtest.Tools(t, "ip")
	if !labtest.Isolate(t) {
		return
	}
	ip(t, twoLinks+"; route add 198.19.255.0/24 via 198.18.0.2")
	m, _ := start(t)
	defer m.Close()
	raw, err := m.routeEvents.File.SyscallConn()
	labtest.Check(t, err)
	labtest.Check(t, raw.Control(func(fd uintptr) {
		labtest.Check(t, unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUF, 4096))
	}))
	var script strings.Builder
	for i := range 2000 {
		fmt.Fprintf(&script, "route add 198.19.%d.%d/32 via 198.18.1.2;", i/256, i%256)
	}
	m.mu.Lock() // holds the reader up
	ip(t, script.String()+"route del 198.19.255.0/24")
	m.mu.Unlock()
	m.expect(t, "198.19.7.207", "unicast y/198.18.1.2")
	m.expect(t, "198.19.255.1", "none")
	if got := m.Tables(); got.Overruns == 0 || got.Routes4 < 2000 {
		t.Errorf("%+v", got)
	}
}

func TestAResyncUnderChurnLosesNoRoute(t *testing.T) {
	labtest.Tools(t, "ip")
	if !labtest.Isolate(t) {
		return
	}
	const routes = 2000
	var script, churn strings.Builder
	for i := range routes {
		fmt.Fprintf(&script, ";nexthop add id %d via 198.18.1.2 dev y; route add 198.19.%d.%d/32 nhid %[1]d", i+10, i/256, i%256)
		churn.WriteString("nexthop add id 1 via 198.18.0.2 dev x\nnexthop del id 1\n")
	}
	ip(t, twoLinks+script.String())
	m, _ := start(t)
	defer m.Close()
	// A change of the nexthop objects interrupts their dump.
	cmd := exec.Command("ip", "-batch", "-")
	cmd.Stdin = strings.NewReader(churn.String())
	labtest.Check(t, cmd.Start())
	defer cmd.Wait()         //nolint:errcheck // it is killed
	defer cmd.Process.Kill() //nolint:errcheck // it may have ended
	for before, deadline := m.resyncs.Load(), time.Now().Add(20*time.Second); m.resyncs.Load() < before+20; {
		m.requestResync()
		for i := range routes {
			if addr := netip.AddrFrom4([4]byte{198, 19, byte(i / 256), byte(i)}); m.table.Lookup(addr).Kind != fib.Unicast || time.Now().After(deadline) {
				t.Fatalf("after %d resyncs, %v is %s", m.resyncs.Load()-before, addr, describe(m.table.Lookup(addr)))
			}
		}
	}
}
