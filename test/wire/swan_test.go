package wire_test

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"braid/internal/lab"
	"braid/internal/lab/frames"
	"braid/internal/lab/labtest"
	"braid/internal/stage/esp"
	"braid/telemetry"
)

// wan is two sites with a Linux router between them, on which the tests watch the wire:
//
//	Left a0 -- r0 A r1 -- m0 middle m1 -- r0 B r1 -- b0 Right
//
// A is 2 on network 2, and B is 2 on network 3.
type wan struct {
	sites
	t            *testing.T
	middle       *lab.Host
	fromA, fromB *wiretap
	charons      [2]*charon
}

func newWAN(t *testing.T) *wan {
	w := &wan{sites: newSites(t), t: t}
	optional(t, w.b, "ip xfrm state add src 198.18.9.1 dst 198.18.9.2 proto esp spi 256 aead 'rfc4106(gcm(aes))' 0x"+siteKeys[1]+" 128; ip xfrm state flush")
	var err error
	w.middle, err = lab.NewHost()
	check(t, err)
	t.Cleanup(w.middle.Close)
	link, err := w.Router.LinkByName("r1")
	check(t, err)
	check(t, w.Router.LinkDel(link))
	check(t, lab.Attach(lab.End{Host: w.Router, Name: "r1"}, lab.End{Host: w.middle, Name: "m0"}, 2, 1))
	check(t, lab.Attach(lab.End{Host: w.b, Name: "r0"}, lab.End{Host: w.middle, Name: "m1"}, 3, 1))
	check(t, w.middle.Forward())
	w.fromA, w.fromB = tap(t, w.middle, "m0"), tap(t, w.middle, "m1")
	return w
}

func (w *wan) gateway(site int) *lab.Host { return []*lab.Host{w.Router, w.b}[site] }

// charon is strongSwan's daemon with Debian's settings, and a /run of its own.
type charon struct {
	*lab.Process
	host *lab.Host
	dir  string
}

// swanConfig is a connection between the sites. outer has a %d for the network, and ike and child are further settings.
func swanConfig(site int, outer, ike, child string) string {
	return fmt.Sprintf(`connections {
  site {
    local_addrs = %s
    remote_addrs = %s
    proposals = aes128gcm16-prfsha256-x25519
    mobike = no
    local {
      auth = psk
    }
    remote {
      auth = psk
    }
    children {
      net {
        local_ts = 198.18.%[3]d.0/24, 2001:db8:%[3]d::/64
        remote_ts = 198.18.%[4]d.0/24, 2001:db8:%[4]d::/64
        esp_proposals = aes128gcm16
        %[6]s
      }
    }
    %[5]s
  }
}
secrets {
  ike {
    secret = for-the-tests-alone
  }
}
`, fmt.Sprintf(outer, 2+site), fmt.Sprintf(outer, 3-site), site, 1-site, ike, child)
}

const outer4, outer6 = "198.18.%d.2", "2001:db8:%d::2"

// startSwans runs strongSwan on both gateways.
func (w *wan) startSwans(configs [2]string) {
	t := w.t
	labtest.Tools(t, "swanctl")
	for site := range w.charons {
		c := &charon{host: w.gateway(site), dir: shortDir(t)}
		for name, text := range map[string]string{
			"strongswan.conf": "include /etc/strongswan.conf\ncharon {\n filelog {\n stderr {\n default = 1\n}\n}\n}\n",
			"client.conf":     "swanctl {\n load = random\n}\n",
			"swanctl.conf":    configs[site],
		} {
			check(t, os.WriteFile(filepath.Join(c.dir, name), []byte(text), 0o600))
		}
		c.Process = background(t, c.host, "unshare", "-m", "sh", "-ec", "mount --bind "+c.dir+" /run; STRONGSWAN_CONF=/run/strongswan.conf exec /usr/lib/ipsec/charon")
		t.Cleanup(func() {
			if log := c.Output(); t.Failed() {
				t.Logf("the end of the log of charon %d:\n%s", site, log[max(len(log)-1000, 0):])
			}
		})
		w.charons[site] = c
	}
	for site, c := range w.charons {
		labtest.Eventually(t, time.Minute, func() error {
			if !strings.Contains(c.Output(), "spawning") {
				return fmt.Errorf("charon has not started: %s", c.Output())
			}
			return nil
		})
		w.swanctl(site, "--load-all --file "+c.dir+"/swanctl.conf")
	}
}

// shell returns a function that makes "swanctl" talk to this daemon.
func (c *charon) shell() string {
	return fmt.Sprintf("swanctl() { STRONGSWAN_CONF=%s/client.conf command swanctl \"$@\" --uri unix://%[1]s/charon.vici; }\n", c.dir)
}

func (w *wan) swanctl(site int, args string) string {
	w.t.Helper()
	return sh(w.t, w.gateway(site), w.charons[site].shell()+"swanctl "+args)
}

// rekeys counts the child SAs that A has replaced.
func (w *wan) rekeys() int { return strings.Count(w.charons[0].Output(), "CHILD_SA closed") }

func (w *wan) rekey(from int) {
	w.t.Helper()
	before := w.rekeys()
	w.swanctl(from, "--rekey --child net")
	labtest.Eventually(w.t, time.Minute, func() error {
		if w.rekeys() == before {
			return fmt.Errorf("the child SA is not replaced")
		}
		return nil
	})
}

// awaitTunnel waits until braid shows one of Linux's tunnels that satisfies ok.
func (r router) awaitTunnel(ok func(telemetry.Tunnel) bool) (found telemetry.Tunnel) {
	r.t.Helper()
	labtest.Eventually(r.t, time.Minute, func() error {
		all := r.status().Tunnels
		for _, found = range all {
			if found.Source == "xfrm" && ok(found) {
				return nil
			}
		}
		return fmt.Errorf("the tunnels are %+v", all)
	})
	return found
}

func isCarried(t telemetry.Tunnel) bool { return t.In != nil && t.Out != nil }

// bothWays returns a stream from Left to Right over IPv4, and one back over IPv6.
func (w *wan) bothWays(duration time.Duration) [2]lab.Stream {
	there := stream(w.Line, duration)
	there.Sizes, there.Flows = []int{22, 1200, 100}, 2
	back := there
	back.From, back.To, back.Dst = w.Right, w.Left, netip.AddrPortFrom(lab.Left6, 9000)
	return [2]lab.Stream{there, back}
}

// checkWire fails the test if cleartext has crossed the middle, an IV was used twice, or B has refused a packet.
func (w *wan) checkWire() {
	t := w.t
	t.Helper()
	type nonce struct {
		spi uint32
		iv  uint64
	}
	seen := map[nonce]bool{}
	for _, frame := range append(w.fromA.received(), w.fromB.received()...) {
		p := frames.Packet(frame)
		protocol, _ := p.Protocol()
		_, port, _ := p.Ports()
		isGateway := func(a netip.Addr) bool { return a.Is4() && a.As4()[2] >= 2 || a.Is6() && a.As16()[5] >= 2 }
		if !isGateway(p.Src()) || !isGateway(p.Dst()) || protocol == unix.IPPROTO_TCP || protocol == unix.IPPROTO_UDP && port != 500 && port != 4500 && !p.IsFragment() {
			t.Fatalf("cleartext between the gateways: %x", frame[:min(len(frame), 100)])
		}
		if sealed := esp.Find(p); sealed != nil && port != 500 {
			n := nonce{binary.BigEndian.Uint32(sealed), binary.BigEndian.Uint64(sealed[8:])}
			if seen[n] {
				t.Fatalf("SPI %#x has used the IV %#x twice", n.spi, n.iv)
			}
			seen[n] = true
		}
	}
	if t.Logf("%d ESP packets crossed the middle", len(seen)); len(seen) < 10 {
		t.Error("that is too few")
	}
	if refused := sh(t, w.b, "awk '/^XfrmIn/ && $2' /proc/net/xfrm_stat"); refused != "" {
		t.Errorf("the peer has refused packets:\n%s", refused)
	}
}
