package wire_test

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"braid/internal/lab"
	"braid/internal/lab/bench"
	"braid/internal/lab/labtest"
	"braid/internal/linux/control"
)

var bgpRoutes = flag.Int("routes", 20_000, "the size of the BGP table")

// diamond is two routers between two peers, with the configs in deploy/.
// Router 0 runs BIRD, and router 1 FRR.
//
//	left a0 -- r0 router 0 r1 -- b0 right
//	     a1 -- r0 router 1 r1 -- b1
type diamond struct {
	peers, routers [2]*lab.Host
	sockets        [2]string // of the peers' BIRDs
}

// newDiamond has both peers announce the prefixes, beside a network of their own.
func newDiamond(t *testing.T, prefixes []netip.Prefix) (d diamond) {
	labtest.Root(t)
	labtest.Tools(t, "bird", "birdc", "/usr/lib/frr/zebra")
	for _, h := range []**lab.Host{&d.peers[0], &d.peers[1], &d.routers[0], &d.routers[1]} {
		var err error
		*h, err = lab.NewHost()
		check(t, err)
		t.Cleanup((*h).Close)
	}
	for side, peer := range d.peers {
		for i, router := range d.routers {
			end, port, n := lab.End{Host: peer, Name: fmt.Sprintf("%c%d", 'a'+side, i)}, lab.End{Host: router, Name: fmt.Sprint("r", side)}, 2*i+side
			check(t, lab.Connect(end, port, 1))
			check(t, peer.Up(end.Name, fmt.Sprintf("198.18.%d.2/24", n)))
			check(t, router.Up(port.Name, fmt.Sprintf("198.18.%d.1/24", n)))
			check(t, router.Forward())
		}
		check(t, peer.Up("lo", fmt.Sprintf("198.19.%d.1/32", side)))
		check(t, peer.Sysctl("net/ipv4/fib_multipath_hash_policy=1", "net/ipv4/conf/all/rp_filter=0"))
		var site strings.Builder
		fmt.Fprintf(&site, "router id 198.19.%d.1;\ndefine OWN_AS = %d;\nprotocol static own { ipv4; route 198.19.%[1]d.0/24 blackhole; }\n", side, 65001+side)
		for half, name := range []string{"steady", "churning"} {
			fmt.Fprintf(&site, "protocol static %s { ipv4;\n", name)
			for _, p := range prefixes[half*len(prefixes)/2 : (half+1)*len(prefixes)/2] {
				fmt.Fprintf(&site, "route %v blackhole;\n", p)
			}
			site.WriteString("}\n")
		}
		dir := shortDir(t)
		check(t, os.WriteFile(dir+"/site.conf", []byte(site.String()), 0o600))
		check(t, os.WriteFile(dir+"/bird.conf", []byte(readFile(t, "../../deploy/bird/peer.conf")), 0o600))
		d.sockets[side] = dir + "/bird.ctl"
		background(t, peer, "bird", "-f", "-c", dir+"/bird.conf", "-s", d.sockets[side])
	}
	return d
}

// startBGP returns the process that speaks BGP on a router. hold is in seconds.
func (d diamond) startBGP(t *testing.T, router, hold int) *lab.Process {
	dir, h := shortDir(t), d.routers[router]
	check(t, os.Chmod(dir, 0o777))
	text := readFile(t, "../../deploy/"+[]string{"bird/router.conf", "frr/frr.conf"}[router])
	text = strings.NewReplacer("hold time 3", fmt.Sprint("hold time ", hold), "timers 1 3", fmt.Sprint("timers 1 ", hold)).Replace(text)
	config := filepath.Join(dir, "conf")
	check(t, os.WriteFile(config, []byte(text), 0o644))
	if router == 0 {
		return background(t, h, "bird", "-f", "-c", config, "-s", dir+"/bird.ctl")
	}
	frr := func(name, config string) *lab.Process {
		return background(t, h, "/usr/lib/frr/"+name, "-f", config, "-i", dir+"/"+name+".pid", "-z", dir+"/zserv", "--vty_socket", dir, "-P", "0")
	}
	frr("zebra", os.DevNull)
	labtest.Eventually(t, 10*time.Second, func() error { _, err := os.Stat(dir + "/zserv"); return err })
	return frr("bgpd", config)
}

func (d diamond) awaitPaths(t *testing.T, paths int) {
	for side, peer := range d.peers {
		labtest.Eventually(t, time.Minute, func() error {
			if route := sh(t, peer, fmt.Sprintf("ip route show 198.19.%d.0/24", 1-side)); strings.Count(route, "via") != paths {
				return fmt.Errorf("want %d paths: %q", paths, route)
			}
			return nil
		})
	}
}

func (d diamond) stream(duration time.Duration) lab.Stream {
	s := stream(&lab.Line{Left: d.peers[0], Right: d.peers[1]}, duration)
	s.Dst, s.Flows = netip.MustParseAddrPort("198.19.1.1:9000"), 32
	return s
}

func TestFlowsMoveToTheOtherRouter(t *testing.T) {
	labtest.Long(t)
	d := newDiamond(t, nil)
	routers := [2]router{startRouter(t, d.routers[0]), startRouter(t, d.routers[1])}
	bird := d.startBGP(t, 0, 3)
	d.startBGP(t, 1, 3)
	d.awaitPaths(t, 2)
	intact(t, send(t, d.stream(500*time.Millisecond)))
	for i, r := range routers {
		if r.settle().sum("braid_tx_packets_total") == 0 {
			t.Fatalf("router %d got no flow", i)
		}
	}
	// The machine dies without a word.
	result := during(t, d.stream(4500*time.Millisecond), func() {
		time.Sleep(200 * time.Millisecond)
		check(t, bird.Cmd.Process.Signal(syscall.SIGSTOP))
		check(t, d.routers[0].Sysctl("net/ipv4/ip_forward=0"))
		_ = routers[0].Stop(syscall.SIGKILL)
		start := time.Now()
		d.awaitPaths(t, 1)
		t.Logf("the flows moved after %v", time.Since(start).Round(10*time.Millisecond))
		_ = bird.Stop(syscall.SIGKILL)
	})
	survived(t, result, time.Second)
	onFastPathWith(t, d.stream(200*time.Millisecond), routers[1])
}

func TestAgreesWithTheKernelUnderBGP(t *testing.T) {
	fast(t)
	prefixes := bench.InternetPrefixes(*bgpRoutes, 1)
	patience := time.Minute + time.Duration(len(prefixes))*500*time.Microsecond
	for i, daemon := range []string{"BIRD", "FRR"} {
		t.Run(daemon, func(t *testing.T) {
			d := newDiamond(t, prefixes)
			h := d.routers[i]
			r := startRouter(t, h)
			// A large table keeps the daemons too busy for a short hold time.
			d.startBGP(t, i, 240)
			agrees := func(when string, routes int) {
				start := time.Now()
				labtest.Eventually(t, patience, func() error {
					time.Sleep(200 * time.Millisecond)
					if n := r.status().Tables.Routes4; n < routes || n > routes+20 {
						return fmt.Errorf("%s: braid has %d routes, not %d", when, n, routes)
					}
					return disagreement(t.Context(), h, r, prefixes)
				})
				t.Logf("%s: agreed on 100,000 addresses after %v; %.0f MB", when, time.Since(start).Round(time.Second), r.metrics().sum("process_resident_memory_bytes")/1e6)
			}
			tell := func(side int, command string) { sh(t, d.peers[side], "birdc -s "+d.sockets[side]+" "+command) }
			agrees("loaded", len(prefixes))
			if routes := sh(t, h, "ip route | head -99"); daemon == "FRR" && !strings.Contains(routes, "nhid") {
				t.Errorf("FRR uses no nexthop objects:\n%s", routes)
			}
			tell(0, "disable steady")
			tell(0, "disable churning")
			tell(1, "disable churning")
			agrees("after withdrawals", len(prefixes)/2)

			check(t, r.Cmd.Process.Signal(syscall.SIGSTOP))
			tell(0, "enable churning")
			overrun(t, h)
			check(t, r.Cmd.Process.Signal(syscall.SIGCONT))
			agrees("after an overrun", len(prefixes))
			if r.status().Tables.Overruns == 0 {
				t.Error("there was no overrun")
			}
			r.stop()
			start := time.Now()
			r = startRouter(t, h)
			t.Logf("a restart took %v", time.Since(start).Round(10*time.Millisecond))
			agrees("after a restart", len(prefixes))
		})
	}
}

// overrun changes a route until a netlink socket in the host has dropped a message.
func overrun(t *testing.T, h *lab.Host) {
	_, dst, _ := net.ParseCIDR("198.19.200.0/24")
	route := &netlink.Route{Dst: dst, Type: syscall.RTN_BLACKHOLE}
	labtest.Eventually(t, time.Minute, func() error {
		for range 10_000 {
			check(t, h.RouteAdd(route))
			check(t, h.RouteDel(route))
		}
		_, err := try(h, `awk 'NR > 1 && $9 > 0 && $5 > 8000000 {found = 1} END {exit !found}' /proc/net/netlink`)
		return err
	})
}

// disagreement compares look-ups; it sends no packet. Half of the addresses are
// in the prefixes, and the rest anywhere.
func disagreement(ctx context.Context, h *lab.Host, r router, prefixes []netip.Prefix) (err error) {
	random := rand.New(rand.NewPCG(1, 2))
	for compared := 0; compared < 100_000 && err == nil; {
		addresses := make([]netip.Addr, control.MaxAddresses)
		for i := range addresses {
			a := [4]byte{byte(1 + random.IntN(126)), byte(random.Uint32()), byte(random.Uint32()), byte(random.Uint32())}
			if i%2 == 0 {
				copy(a[:3], prefixes[random.IntN(len(prefixes))].Addr().AsSlice())
			}
			addresses[i] = netip.AddrFrom4(a)
		}
		before := compared
		failure := (&control.Client{Path: r.socket}).Routes(ctx, addresses, func(ours control.Route) bool {
			var mine, linux []string
			if ours.Prefix.IsValid() {
				mine = append(mine, ours.Prefix.String())
			}
			for _, hop := range ours.Hops {
				mine = append(mine, "via "+hop.Gateway.String())
			}
			// An address without a route is an error.
			routes, _ := h.RouteGetWithOptions(ours.Address.AsSlice(), &netlink.RouteGetOptions{FIBMatch: true})
			for _, route := range routes {
				if linux = append(linux, route.Dst.String()); route.Gw != nil {
					linux = append(linux, "via "+route.Gw.String())
				}
				for _, hop := range route.MultiPath {
					linux = append(linux, "via "+hop.Gw.String())
				}
			}
			slices.Sort(mine)
			if slices.Sort(linux); !slices.Equal(mine, linux) {
				err = fmt.Errorf("%v: braid has %v, and Linux %v", ours.Address, mine, linux)
			}
			compared++
			return err == nil
		})
		if err == nil && (failure != nil || compared == before) {
			return fmt.Errorf("no routes: %w", failure)
		}
	}
	return err
}
