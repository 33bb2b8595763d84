// Package wire_test runs braid as users do: a process on real XDP, between
// namespaces that are joined by veth.
package wire_test

import (
	"bufio"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"braid"
	"braid/internal/lab"
	"braid/internal/lab/labtest"
	"braid/internal/lab/traffic"
	"braid/workers"
)

// With a command for its first argument, the test binary is braid.
func TestMain(m *testing.M) {
	if len(os.Args) > 1 && !strings.HasPrefix(os.Args[1], "-") {
		workers.Register("fault", newFault)
		workers.Register("by-flow", newByFlow)
		braid.Main()
	}
	os.Exit(m.Run())
}

var check = labtest.Check

func newLine(t testing.TB, queues int) *lab.Line {
	t.Helper()
	labtest.Root(t)
	labtest.Tools(t, "ip", "ping")
	line, err := lab.NewLine(queues)
	check(t, err)
	t.Cleanup(line.Close)
	return line
}

// try runs a shell command in a host.
func try(h *lab.Host, command string) (string, error) {
	p, err := h.Run(exec.Command("sh", "-ec", command))
	if err != nil {
		return "", err
	}
	if err := p.Wait(2 * time.Minute); err != nil {
		return p.Output(), fmt.Errorf("%s: %w\n%s", command, err, p.Output())
	}
	return p.Output(), nil
}

func sh(t testing.TB, h *lab.Host, command string) string {
	t.Helper()
	out, err := try(h, command)
	check(t, err)
	return out
}

// background starts a program that runs until the test ends.
func background(t testing.TB, h *lab.Host, args ...string) *lab.Process {
	t.Helper()
	labtest.Tools(t, args[0])
	p, err := h.Run(exec.Command(args[0], args[1:]...))
	check(t, err)
	t.Cleanup(func() { _ = p.Stop(syscall.SIGTERM) })
	return p
}

func contains(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

// router is a running braid.
type router struct {
	*lab.Process
	t      testing.TB
	socket string
}

// startRouter runs braid on r0 and r1.
func startRouter(t testing.TB, h *lab.Host, args ...string) router {
	t.Helper()
	socket := filepath.Join(shortDir(t), "control")
	p, err := h.Braid(t.Context(), append([]string{"--port", "r0", "--port", "r1", "--control", socket}, args...)...)
	check(t, err)
	return adopt(t, p, socket)
}

// shortDir leaves room for the name of a socket, which t.TempDir may not.
func shortDir(t testing.TB) string {
	dir, err := os.MkdirTemp("", "braid") //nolint:usetesting // see above
	check(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

// ask runs a command on the router's control socket.
func (r router) ask(args string) string {
	r.t.Helper()
	out, err := self(args + " --control " + r.socket).CombinedOutput()
	if err != nil {
		r.t.Errorf("braid %s: %v\n%s", args, err, out)
	}
	return string(out)
}

func adopt(t testing.TB, p *lab.Process, socket string) router {
	r := router{p, t, socket}
	t.Cleanup(func() {
		select {
		case <-r.Done():
		default:
			r.stop()
		}
		if t.Failed() {
			log := r.Output()
			t.Log("the end of the router's log:\n" + log[max(len(log)-4000, 0):])
		}
	})
	return r
}

func (r router) stop() {
	r.t.Helper()
	if err := r.Stop(syscall.SIGTERM); err != nil {
		r.t.Errorf("the router did not stop cleanly: %v", err)
	}
}

// metrics maps each series, as printed, to its value.
type metrics map[string]float64

func (r router) metrics() metrics {
	r.t.Helper()
	text, err := r.Get("/metrics")
	check(r.t, err)
	m := metrics{}
	for lines := bufio.NewScanner(strings.NewReader(text)); lines.Scan(); {
		if at := strings.LastIndexByte(lines.Text(), ' '); !strings.HasPrefix(lines.Text(), "#") {
			m[lines.Text()[:at]], _ = strconv.ParseFloat(lines.Text()[at+1:], 64)
		}
	}
	return m
}

// sum adds the series of a metric whose labels contain all the given texts.
func (m metrics) sum(name string, labels ...string) (total float64) {
next:
	for series, value := range m {
		if before, _, _ := strings.Cut(series, "{"); before != name {
			continue
		}
		for _, label := range labels {
			if !strings.Contains(series, label) {
				continue next
			}
		}
		total += value
	}
	return total
}

// settle waits for the router to be at rest, with each packet and frame accounted for.
func (r router) settle() (m metrics) {
	r.t.Helper()
	labtest.Eventually(r.t, 10*time.Second, func() error {
		m = r.metrics()
		in := m.sum("braid_rx_packets_total") + m.sum("braid_created_fragments_total")
		out := m.sum("braid_tx_packets_total") + m.sum("braid_dropped_packets_total") + m.sum("braid_punted_packets_total")
		if away := m.sum("braid_frames", "pipeline"); in != out || away != 0 {
			return fmt.Errorf("%.0f packets came in and %.0f went out; %.0f frames are away", in, out, away)
		}
		return nil
	})
	return m
}

// kernelForwarded returns how many packets Linux itself has forwarded.
func kernelForwarded(t testing.TB, h *lab.Host) int {
	t.Helper()
	n, err := strconv.Atoi(strings.TrimSpace(sh(t, h,
		`awk '/^Ip: [0-9]/ {n += $7} /^Ip6OutForwDatagrams/ {n += $2} END {print n}' /proc/net/snmp /proc/net/snmp6`)))
	check(t, err)
	return n
}

// warm resolves the neighbours.
func warm(t testing.TB, line *lab.Line) {
	t.Helper()
	sh(t, line.Left, "ping -c1 -W5 198.18.1.2; ping -c1 -W5 2001:db8:1::2")
}

// stream is light traffic of mixed sizes from left to right.
func stream(line *lab.Line, duration time.Duration) lab.Stream {
	return lab.Stream{
		From: line.Left, To: line.Right, Dst: netip.AddrPortFrom(lab.Right4, 9000),
		Flows: 4, Sizes: []int{22, 1400, 22, 550, 100}, Rate: 2000, Duration: duration, Linger: 300 * time.Millisecond,
	}
}

// bearable slows a stream down for an emulated machine.
func bearable(s lab.Stream) lab.Stream {
	if *emulated {
		s.Rate, s.Duration, s.Linger = 100, 3*s.Duration, max(s.Linger, time.Second)
	}
	return s
}

func send(t testing.TB, s lab.Stream) traffic.Result {
	t.Helper()
	result, err := bearable(s).Run(t.Context())
	check(t, err)
	return result
}

func intact(t testing.TB, r traffic.Result) {
	t.Helper()
	if r.Sent == 0 || r.Received != r.Sent || r.Reordered+r.Duplicated != 0 {
		t.Errorf("sent %d, received %d, reordered %d, duplicated %d", r.Sent, r.Received, r.Reordered, r.Duplicated)
	}
}

// during sends the stream while f runs.
func during(t testing.TB, s lab.Stream, f func()) traffic.Result {
	t.Helper()
	var result traffic.Result
	sent := make(chan error, 1)
	go func() {
		var err error
		result, err = bearable(s).Run(t.Context())
		sent <- err
	}()
	f()
	check(t, <-sent)
	return result
}
