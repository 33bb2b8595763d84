package wire_test

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"braid/internal/base/thread"
	"braid/internal/lab"
	"braid/internal/lab/labtest"
	"braid/packet"
	"braid/workers"
)

// fault is a stage that obeys datagrams to faultPort: "panic", or a time to stall for.
type fault struct{}

const faultPort, faultConfig = 7, "classes: [{name: all, stages: [fault]}]\n"

func newFault(workers.Options) (workers.Stage, error) { return fault{}, nil }

func (f fault) NewProcessor(int) workers.Processor { return f }

func (fault) Process(batch []*packet.Packet) {
	for _, p := range batch {
		if _, port, _ := p.Ports(); port == faultPort {
			d, err := time.ParseDuration(string(p.Payload()))
			if err != nil {
				panic("as asked")
			}
			time.Sleep(d)
		}
	}
}

func provoke(t testing.TB, line *lab.Line, what string) {
	conn, err := line.Left.ListenUDP(netip.AddrPort{})
	check(t, err)
	defer conn.Close()
	_, err = conn.WriteToUDPAddrPort([]byte(what), netip.AddrPortFrom(lab.Right4, faultPort))
	check(t, err)
}

func TestAStagePanics(t *testing.T) {
	line := newLine(t, 1)
	warm(t, line)
	r := startRouter(t, line.Router, "--workers", "2", "--config", writeFile(t, "braid.yaml", faultConfig))
	result := during(t, stream(line, time.Second), func() {
		time.Sleep(300 * time.Millisecond)
		provoke(t, line, "panic")
	})
	survived(t, result, time.Second)
	// The count has the provoking packet too.
	if lost := r.settle().sum("braid_dropped_packets_total", "stage_panic"); lost != float64(result.Sent-result.Received+1) {
		t.Errorf("%v drops are counted for %+v", lost, result)
	}
	awaitLog(t, r, "as asked")
}

// It takes a CPU for each role. With fewer, the pipeline's own test stands in.
func TestAWorkerOnItsOwnCPUStalls(t *testing.T) {
	if len(thread.Allowed()) < 4 {
		t.Skip("this needs four CPUs; scripts/qemu has them")
	}
	line := newLine(t, 1)
	warm(t, line)
	r := startRouter(t, line.Router, "--workers", "2", "--emulate", "300us", "--config", writeFile(t, "braid.yaml", faultConfig))
	s := stream(line, 4*time.Second)
	s.Rate = 500
	result := during(t, s, func() {
		time.Sleep(300 * time.Millisecond)
		provoke(t, line, "3s")
		time.Sleep(2800 * time.Millisecond)
		_, err := r.Get("/healthz")
		check(t, err)
	})
	survived(t, result, 1500*time.Millisecond)
	m := r.settle()
	if m.sum("braid_worker_stalls_total") != 1 || m.sum("braid_worker_up") != 2 || m.sum("braid_dropped_packets_total", "worker_stalled") != float64(result.Sent-result.Received+1) {
		t.Errorf("%+v\n%s", result, r.ask("status"))
	}
}

func TestAStallOnASharedCPUFailsTheWatchdog(t *testing.T) {
	labtest.Long(t)
	line := newLine(t, 1)
	warm(t, line)
	systemd, err := net.ListenPacket("unixgram", shortDir(t)+"/notify")
	check(t, err)
	defer systemd.Close()
	t.Setenv("NOTIFY_SOCKET", systemd.LocalAddr().String())
	t.Setenv("WATCHDOG_USEC", "400000")
	// heard returns the messages up to a time from now.
	heard := func(wait time.Duration) (all string) {
		check(t, systemd.SetReadDeadline(time.Now().Add(wait)))
		for buf := make([]byte, 100); ; {
			n, _, err := systemd.ReadFrom(buf)
			if os.IsTimeout(err) {
				return all
			}
			all += string(buf[:n]) + " "
		}
	}
	r := startRouter(t, line.Router, "--cpus", fmt.Sprint(thread.Allowed()[0]), "--config", writeFile(t, "braid.yaml", faultConfig))
	contains(t, heard(300*time.Millisecond), "READY=1", "WATCHDOG=1")
	provoke(t, line, "4s")
	heard(2500 * time.Millisecond)
	if _, err := r.Get("/healthz"); err == nil || strings.Contains(heard(800*time.Millisecond), "WATCHDOG") {
		t.Error("a router that is stuck says that it is well")
	}
	labtest.Eventually(t, 5*time.Second, func() error { _, err := r.Get("/healthz"); return err })
	contains(t, heard(500*time.Millisecond), "WATCHDOG=1")
	intact(t, send(t, stream(line, 200*time.Millisecond)))
}
