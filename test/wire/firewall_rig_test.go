package wire_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"braid/internal/base/thread"
	"braid/internal/lab"
	"braid/internal/lab/labtest"
)

// Every ruleset here has the left host inside, masquerades towards the right, blocks TCP
// port 25, and forwards the gateway's TCP port 8080 to port 80 of the left host.
const (
	rulesetDir = "../../internal/linux/firewall/testdata/"
	plainRules = "nft -f " + rulesetDir + "gateway.nft\n"
)

// firewalled is a line whose router has a ruleset, and later a braid.
type firewalled struct {
	*lab.Line
	router
	t      *testing.T
	config string
}

func newFirewalled(t *testing.T, setUp string) *firewalled {
	t.Helper()
	labtest.Tools(t, "nft", "conntrack")
	g := &firewalled{Line: newLine(t, 1), t: t}
	warm(t, g.Line)
	g.sh(setUp)
	return g
}

// start runs braid with no more than the systemd unit's capabilities. Only in the guest
// is it also another user, as not every machine lets those open /dev/net/tun.
func (g *firewalled) start(config string) *firewalled {
	g.t.Helper()
	labtest.Tools(g.t, "setpriv")
	dir := shortDir(g.t)
	g.config = dir + "/braid.yaml"
	program, err := os.Executable()
	check(g.t, errors.Join(err, os.WriteFile(g.config, []byte(config), 0o644)))
	args := "run --port r0 --port r1 --control " + dir + "/control --config " + g.config
	cmd := exec.Command("setpriv", append([]string{"--bounding-set=-all,+net_admin,+net_raw,+bpf,+ipc_lock", "--inh-caps=-all", program}, strings.Fields(args)...)...)
	if *emulated {
		check(g.t, os.Chown(dir, 65534, 65534))
		cmd = asService(g.t, args)
	}
	p, err := g.Router.RunRouter(g.t.Context(), cmd)
	check(g.t, err)
	r := adopt(g.t, p, dir+"/control")
	g.t.Cleanup(func() {
		if g.t.Failed() && g.Process == p {
			status, _ := self("status --control " + r.socket).Output()
			g.t.Logf("%s", status)
		}
	})
	g.router = r
	return g
}

func (g *firewalled) sh(command string) string {
	g.t.Helper()
	return sh(g.t, g.Router, command)
}

func (g *firewalled) reconfigure(config string) {
	g.t.Helper()
	check(g.t, os.WriteFile(g.config, []byte(config), 0o644))
	g.ask("reload")
}

// tally returns a function that says how many packets braid and Linux have forwarded since.
func (g *firewalled) tally() func() (braid, linux float64) {
	read := func() (float64, float64) {
		return g.metrics().sum("braid_tx_packets_total"), float64(kernelForwarded(g.t, g.Router))
	}
	braidBefore, linuxBefore := read()
	return func() (float64, float64) {
		braid, linux := read()
		return braid - braidBefore, linux - linuxBefore
	}
}

func (g *firewalled) awaitMetric(want float64, name string, labels ...string) {
	g.t.Helper()
	labtest.Eventually(g.t, 10*time.Second, func() error {
		if n := g.metrics().sum(name, labels...); n != want {
			return fmt.Errorf("%s%v is %v, not %v", name, labels, n, want)
		}
		return nil
	})
}

// awaitCarried waits until the chats all flow, and Linux forwards none of their packets.
func (g *firewalled) awaitCarried(chats ...*chat) {
	g.t.Helper()
	labtest.Eventually(g.t, 10*time.Second, func() error {
		since := g.tally()
		awaitFlowing(g.t, chats...)
		if braid, linux := since(); linux > 0 {
			return fmt.Errorf("braid forwarded %.0f packets, and Linux %.0f", braid, linux)
		}
		return nil
	})
}

// awaitLeft waits until the chats all flow, and braid forwards nothing.
func (g *firewalled) awaitLeft(chats ...*chat) {
	g.t.Helper()
	labtest.Eventually(g.t, 10*time.Second, func() error {
		since := g.tally()
		awaitFlowing(g.t, chats...)
		if braid, linux := since(); braid > 0 {
			return fmt.Errorf("braid forwarded %.0f packets, and Linux %.0f", braid, linux)
		}
		return nil
	})
}

// call says who dials what, and where that is expected to arrive.
type call struct {
	from, to              *lab.Host
	network, dial, listen string
}

func (g *firewalled) outward(network string, to netip.Addr, port uint16) call {
	at := netip.AddrPortFrom(to, port).String()
	return call{g.Left, g.Right, network, at, at}
}

func (g *firewalled) portForward() call {
	return call{g.Right, g.Left, "tcp", "198.18.1.1:8080", "198.18.0.2:80"}
}

// chats starts one of each protocol and family, to the port.
func (g *firewalled) chats(port uint16) (all []*chat) {
	g.t.Helper()
	for _, network := range []string{"tcp", "udp"} {
		for _, to := range []netip.Addr{lab.Right4, lab.Right6} {
			all = append(all, g.outward(network, to, port).chat(g.t))
		}
	}
	return all
}

// attempt returns the caller's end of a connection, and the other.
func (c call) attempt(t testing.TB, patience time.Duration) (ends [2]net.Conn, err error) {
	t.Helper()
	t.Cleanup(func() { hangUp(ends) })
	dial := func() (err error) {
		ends[0], err = net.DialTimeout(c.network, c.dial, patience)
		return err
	}
	if c.network == "tcp" {
		var listener net.Listener
		check(t, c.to.Do(func() (err error) {
			listener, err = net.Listen("tcp", c.listen)
			return err
		}))
		defer listener.Close()
		if err = errors.Join(c.from.Do(dial), listener.(*net.TCPListener).SetDeadline(time.Now().Add(patience))); err == nil {
			ends[1], err = listener.Accept()
		}
		return ends, err
	}
	listener, err := c.to.ListenUDP(netip.MustParseAddrPort(c.listen))
	check(t, errors.Join(err, c.from.Do(dial)))
	_, err = ends[0].Write(nil)
	check(t, errors.Join(err, listener.SetDeadline(time.Now().Add(patience))))
	_, peer, err := listener.ReadFromUDP(make([]byte, 1))
	if check(t, listener.Close()); err != nil {
		return ends, err
	}
	check(t, c.to.Do(func() (err error) {
		ends[1], err = net.DialUDP("udp", listener.LocalAddr().(*net.UDPAddr), peer)
		return err
	}))
	return ends, nil
}

func (c call) connect(t testing.TB) [2]net.Conn {
	t.Helper()
	ends, err := c.attempt(t, 10*time.Second)
	check(t, err)
	return ends
}

// outcome returns the address that the call is seen to come from, or "blocked".
func (c call) outcome(t testing.TB, patience time.Duration) string {
	t.Helper()
	ends, err := c.attempt(t, patience)
	if err != nil {
		return "blocked"
	}
	defer hangUp(ends)
	return callerOf(ends)
}

// hangUp closes a connection without ceremony, so that TCP does not go on trying.
func hangUp(ends [2]net.Conn) {
	for _, end := range ends {
		if tcp, ok := end.(*net.TCPConn); ok {
			_ = tcp.SetLinger(0)
		}
		if end != nil {
			_ = end.Close()
		}
	}
}

func callerOf(ends [2]net.Conn) string {
	return netip.MustParseAddrPort(ends[1].RemoteAddr().String()).Addr().String()
}

// pour sends random bytes over TCP, and checks that they arrive.
func pour(t testing.TB, from, to net.Conn, length int) {
	t.Helper()
	block, got := make([]byte, 1<<16), make([]byte, 1<<16)
	_, _ = rand.NewChaCha8([32]byte{}).Read(block)
	go func() {
		for range length / len(block) {
			_, _ = from.Write(block)
		}
	}()
	check(t, to.SetReadDeadline(time.Now().Add(time.Minute)))
	for range length / len(block) {
		if _, err := io.ReadFull(to, got); err != nil || !bytes.Equal(got, block) {
			t.Fatalf("the data from %v is damaged: %v", to.RemoteAddr(), err)
		}
	}
}

// carriesBulk checks that a new connection is seen to come from an address, and that braid
// forwards over 95% of a transfer in each direction, the handshake included. The transfer
// has 16 MiB, and up to 256 on a machine that is slow to take it over.
func (g *firewalled) carriesBulk(c call, seenFrom string) {
	g.t.Helper()
	for from := range 2 {
		since := g.tally()
		ends := c.connect(g.t)
		var braid, linux float64
		mebibytes := 0
		for ; braid <= 0.95*(braid+linux) && mebibytes < 256; mebibytes += 16 {
			pour(g.t, ends[from], ends[1-from], 16<<20)
			braid, linux = since()
		}
		g.t.Logf("%s, %d MiB from end %d: braid forwarded %.0f packets and Linux %.0f, so %.1f%%", c.dial, mebibytes, from, braid, linux, 100*braid/(braid+linux))
		if braid <= 0.95*(braid+linux) || callerOf(ends) != seenFrom {
			g.t.Errorf("that is too little, or %s is not %s", callerOf(ends), seenFrom)
		}
	}
}

// chat is a connection on which each end keeps sending numbered messages.
type chat struct {
	ends [2]net.Conn
	// By the end that sends.
	sent, received, reordered [2]atomic.Int64
	// newest is when the latest message that has arrived was sent, by either end.
	newest atomic.Int64
	// hush stops the sending.
	hush func()
}

func (c call) chat(t testing.TB) *chat {
	t.Helper()
	return c.chatInBursts(t, 1, 1)
}

// chatInBursts has each end send several messages at once: first so many, and then so many each time.
func (c call) chatInBursts(t testing.TB, first, then int) *chat {
	t.Helper()
	ch, quiet := &chat{ends: c.connect(t)}, make(chan struct{})
	var sender sync.WaitGroup
	ch.hush = sync.OnceFunc(func() {
		close(quiet)
		// The sender may be waiting for room on a connection that is cut.
		defer time.AfterFunc(time.Second, func() { hangUp(ch.ends) }).Stop()
		sender.Wait()
	})
	t.Cleanup(ch.hush)
	for from := range 2 {
		raw, err := ch.ends[from].(syscall.Conn).SyscallConn()
		check(t, err)
		check(t, raw.Control(func(fd uintptr) {
			_ = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVBUFFORCE, 16<<20)
		}))
		go ch.listen(from)
	}
	gap := 4 * time.Millisecond
	if *emulated {
		gap *= 10
	}
	sender.Go(func() {
		_ = thread.Pin(thread.Allowed()[0]) // a sender that moves between CPUs can reorder by itself
		for burst := first; ; burst = then {
			select {
			case <-quiet:
				return
			case <-time.After(gap):
			}
			for i := range 2 * burst {
				message := binary.BigEndian.AppendUint64(nil, uint64(ch.sent[i%2].Add(1)))
				_, _ = ch.ends[i%2].Write(binary.BigEndian.AppendUint64(message, uint64(time.Now().UnixNano())))
			}
		}
	})
	return ch
}

func (ch *chat) listen(from int) {
	_, isTCP := ch.ends[0].(*net.TCPConn)
	var message [16]byte
	for highest := uint64(0); ; {
		if _, err := io.ReadFull(ch.ends[1-from], message[:]); errors.Is(err, net.ErrClosed) || err != nil && isTCP {
			return
		} else if err != nil {
			continue // an ICMP error
		}
		number := binary.BigEndian.Uint64(message[:])
		if number <= highest {
			ch.reordered[from].Add(1)
		}
		highest = max(highest, number)
		ch.newest.Store(int64(binary.BigEndian.Uint64(message[8:])))
		ch.received[from].Add(1)
	}
}

func (ch *chat) abort() {
	hangUp(ch.ends)
	ch.hush()
}

func (ch *chat) String() string {
	return fmt.Sprintf("%s to %v", ch.ends[0].RemoteAddr().Network(), ch.ends[0].RemoteAddr())
}

// awaitFlowing waits for some more messages from each end.
func awaitFlowing(t testing.TB, chats ...*chat) {
	t.Helper()
	var before [][2]int64
	for _, ch := range chats {
		before = append(before, [2]int64{ch.received[0].Load(), ch.received[1].Load()})
	}
	for i, ch := range chats {
		labtest.Eventually(t, 10*time.Second, func() error {
			if ch.received[0].Load() < before[i][0]+10 || ch.received[1].Load() < before[i][1]+10 {
				return fmt.Errorf("%v stands still", ch)
			}
			return nil
		})
	}
}

// endIntact ends the chats, and checks that every message has arrived, in order.
func endIntact(t testing.TB, chats ...*chat) {
	t.Helper()
	for _, ch := range chats {
		ch.hush()
	}
	for _, ch := range chats {
		labtest.Eventually(t, 5*time.Second, func() error {
			for from := range 2 {
				if sent, received, reordered := ch.sent[from].Load(), ch.received[from].Load(), ch.reordered[from].Load(); received != sent || reordered != 0 {
					return fmt.Errorf("%v, from end %d: sent %d, received %d, reordered %d", ch, from, sent, received, reordered)
				}
			}
			return nil
		})
	}
}

// cutWithinASecond checks that nothing arrives that was sent later than a second from now.
func cutWithinASecond(t testing.TB, chats ...*chat) {
	t.Helper()
	changed := time.Now()
	time.Sleep(1200 * time.Millisecond)
	for _, ch := range chats {
		late := time.Unix(0, ch.newest.Load()).Sub(changed)
		if t.Logf("%v: the last message to arrive was sent %v after the change", ch, late.Round(time.Millisecond)); late > time.Second {
			t.Error("that is too late")
		}
	}
}
