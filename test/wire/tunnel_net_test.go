package wire_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"golang.org/x/sys/unix"

	"braid/internal/lab"
	"braid/internal/lab/labtest"
)

// internet is gateways around a Linux router that would carry their cleartext, and
// that records all they send. Site i has the networks 198.18.i.0/24 and 2001:db8:i::/64,
// and its uplink those of 10+i:
//
//	host a0 -- r0 gateway r1 -- m<i> middle
type internet struct {
	t      *testing.T
	middle *lab.Host
	// outer is the IP version of the tunnels' ends.
	outer int
	sites []*branch
}

type branch struct {
	router
	host, gateway *lab.Host
	dir           string
	sent          *wiretap
}

var families = []int{4, 6}

// on returns the address of a host on one of the lab's networks.
func on(family, network, host int) string {
	if family == 4 {
		return fmt.Sprintf("198.18.%d.%d", network, host)
	}
	return netip.MustParseAddr(fmt.Sprintf("2001:db8:%d::%d", network, host)).String()
}

// overlaps lets a test that mostly waits, and measures no time, run beside another such.
func overlaps(t *testing.T) {
	if !*emulated {
		t.Parallel()
	}
}

// newInternet fails the test if it ends with cleartext that the test has not asked for.
func newInternet(t *testing.T, outer, sites int) *internet {
	labtest.Root(t)
	labtest.Tools(t, "ip", "ping")
	newHost := func() *lab.Host {
		h, err := lab.NewHost()
		check(t, err)
		t.Cleanup(h.Close)
		return h
	}
	n := &internet{t: t, middle: newHost(), outer: outer}
	for i := range sites {
		s, link := &branch{host: newHost(), gateway: newHost(), dir: shortDir(t)}, fmt.Sprint("m", i)
		check(t, lab.Attach(lab.End{Host: s.host, Name: "a0"}, lab.End{Host: s.gateway, Name: "r0"}, i, 1))
		check(t, lab.Attach(lab.End{Host: s.gateway, Name: "r1"}, lab.End{Host: n.middle, Name: link}, 10+i, 1))
		check(t, errors.Join(s.gateway.Forward(), n.middle.Forward()))
		sh(t, n.middle, fmt.Sprintf("ip route add %s/24 via %s; ip route add %s/64 via %s", on(4, i, 0), on(4, 10+i, 2), on(6, i, 0), on(6, 10+i, 2)))
		s.sent, n.sites = tap(t, n.middle, link), append(n.sites, s)
	}
	t.Cleanup(func() {
		if leaked := n.cleartext(); len(leaked) > 0 {
			t.Errorf("%d frames of cleartext on the middle links: %q", len(leaked), leaked[:min(len(leaked), 10)])
		}
	})
	return n
}

// cleartext describes what the gateways have sent since the last call, less ESP and its fragments.
func (n *internet) cleartext() (leaked []string) {
	var wg sync.WaitGroup
	sent := make([][][]byte, len(n.sites))
	for i, s := range n.sites {
		wg.Go(func() { sent[i] = s.sent.received() })
	}
	wg.Wait()
	for _, f := range slices.Concat(sent...) {
		f = untagged(f)
		protocol := f[23]
		if f[12] == 0x86 {
			if protocol = f[20]; protocol == unix.IPPROTO_FRAGMENT {
				protocol = f[54]
			}
		}
		if protocol != unix.IPPROTO_ESP {
			p := gopacket.NewPacket(f, layers.LayerTypeEthernet, gopacket.Default)
			leaked = append(leaked, fmt.Sprint(p.NetworkLayer().NetworkFlow(), " ", layers.IPProtocol(protocol)))
		}
	}
	return leaked
}

// networksOf lists the networks of sites, as a config does.
func networksOf(sites ...int) string {
	var all []string
	for _, i := range sites {
		all = append(all, fmt.Sprintf(`%s/24, "%s/64"`, on(4, i, 0), on(6, i, 0)))
	}
	return "[" + strings.Join(all, ", ") + "]"
}

func keyOf(from, to int) string { return fmt.Sprintf("ab%02x%068x", from, to) }

// tunnel returns an entry of a site's "tunnels".
func (n *internet) tunnel(site, peer int, local, remote string) string {
	sa := func(from, to int) string {
		name := fmt.Sprintf("%s/%d-%d.key", n.sites[site].dir, from, to)
		check(n.t, os.WriteFile(name, []byte(keyOf(from, to)), 0o600))
		return fmt.Sprintf("{spi: 0x1%d%d, key_file: %s}", from, to, name)
	}
	return fmt.Sprintf("  - {name: to%d, local: %q, remote: %q, local_networks: %s, remote_networks: %s, out: %s, in: %s}\n",
		peer, on(n.outer, 10+site, 2), on(n.outer, 10+peer, 2), local, remote, sa(site, peer), sa(peer, site))
}

// pair returns the config of one of two sites.
func (n *internet) pair(site int) string {
	return "tunnels:\n" + n.tunnel(site, 1-site, networksOf(site), networksOf(1-site))
}

// configure writes a site's config, and returns its path.
func (n *internet) configure(site int, config string) string {
	path := n.sites[site].dir + "/braid.yaml"
	check(n.t, os.WriteFile(path, []byte("workers: 2\nstate_dir: state\n"+config), 0o600))
	return path
}

func (n *internet) start(site int, config string, args ...string) *branch {
	n.t.Helper()
	s := n.sites[site]
	s.router = startRouter(n.t, s.gateway, append(args, "--config", n.configure(site, config))...)
	return s
}

// startPair joins two sites. One spreads its packets over its workers, and has more in its config.
func (n *internet) startPair(more string) (a, b *branch) {
	n.t.Helper()
	a, b = n.start(0, n.pair(0)+more, "--always-spread"), n.start(1, n.pair(1))
	n.reaches(a.host, 1, 2)
	return a, b
}

// patience is for what must happen.
func patience() time.Duration {
	if *emulated {
		return time.Minute
	}
	return 10 * time.Second
}

// reaches pings a host of a network in both families.
func (n *internet) reaches(from *lab.Host, network, host int) {
	n.t.Helper()
	for _, family := range families {
		sh(n.t, from, fmt.Sprintf("ping -c1 -W%.0f %s", patience().Seconds(), on(family, network, host)))
	}
}

// silent checks that none of the pings, each given by its arguments, is answered.
func (n *internet) silent(from *lab.Host, pings ...string) {
	n.t.Helper()
	var script string
	for _, args := range pings {
		script += "ping -c1 -W0.15 " + args + " 2>&1 &\n"
	}
	if out := sh(n.t, from, script+"wait"); strings.Contains(out, " bytes from ") || strings.Count(out, "1 packets transmitted") != len(pings) {
		n.t.Errorf("a ping was answered, or not sent:\n%s", out)
	}
}

// echo sends bytes over TCP and reads them back, and returns the address that the server saw.
// source may be empty.
func (n *internet) echo(from *lab.Host, source string, to *lab.Host, target string, size int, limit time.Duration) (seen string, err error) {
	var listener net.Listener
	check(n.t, to.Do(func() (err error) {
		listener, err = net.Listen("tcp", target)
		return err
	}))
	defer listener.Close()
	deadline, peer := time.Now().Add(limit), make(chan string, 1)
	go func() {
		if c, err := listener.Accept(); err == nil {
			peer <- c.RemoteAddr().(*net.TCPAddr).IP.String()
			_ = c.SetDeadline(deadline)
			_, _ = io.CopyN(c, c, int64(size))
			_ = c.Close()
		}
	}()
	var c net.Conn
	if err := from.Do(func() (err error) {
		c, err = (&net.Dialer{Deadline: deadline, LocalAddr: &net.TCPAddr{IP: net.ParseIP(source)}}).Dial("tcp", listener.Addr().String())
		return err
	}); err != nil {
		return "", err
	}
	defer c.Close()
	_ = c.SetDeadline(deadline)
	data := bytes.Repeat([]byte("0123456789abcdefg"), size/17+1)[:size]
	go func() { _, _ = c.Write(data) }()
	if back, err := io.ReadAll(c); !bytes.Equal(back, data) {
		return "", errors.Join(fmt.Errorf("%d of %d bytes came back from %s", len(back), size, target), err)
	}
	return <-peer, nil
}

// talks sends some hundred packets each way over TCP.
func (n *internet) talks(from *lab.Host, source string, to *lab.Host, target string) (seen string) {
	n.t.Helper()
	size := 1 << 18
	if *emulated {
		size = 50_000
	}
	seen, err := n.echo(from, source, to, net.JoinHostPort(target, "0"), size, patience())
	if err != nil {
		for i, s := range n.sites {
			if s.Process != nil {
				n.t.Logf("site %d:\n%s", i, s.ask("status"))
			}
		}
		n.t.Fatal(err)
	}
	return seen
}

// dropped returns the count of a reason, once the gateway is at rest.
func (s *branch) dropped(reason string) float64 {
	s.t.Helper()
	return s.settle().sum("braid_dropped_packets_total", `"`+reason+`"`)
}

func (s *branch) hasFilter(link string) bool {
	return strings.Contains(sh(s.t, s.gateway, "tc filter show dev "+link+" egress"), "braid_own")
}
