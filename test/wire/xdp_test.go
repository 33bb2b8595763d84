package wire_test

import (
	"os/exec"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"braid/internal/lab/labtest"
)

// These are the ways in which programs on AF_XDP are known to go wrong.

func TestMergedPacketsInGenericModeAreNotLost(t *testing.T) {
	labtest.Tools(t, "ethtool")
	line := newLine(t, 1)
	sh(t, line.Router, "ethtool -K r0 gro on")
	r := startRouter(t, line.Router, "--generic-xdp")
	contains(t, sh(t, line.Router, "ethtool -k r0"), "generic-receive-offload: off")
	// A veth also carries what the sender's TSO has left whole.
	if bytes := iperf(t, line.Left, line.Right, "198.18.1.2"); r.settle().sum("braid_xdp_packets_total", "oversize") == 0 {
		t.Errorf("%.0f bytes arrived:\n%s", bytes, r.ask("status"))
	}
	r.stop()
	contains(t, sh(t, line.Router, "ethtool -k r0"), "generic-receive-offload: on")
}

func TestQueuesThatAreAddedAreServed(t *testing.T) {
	labtest.Tools(t, "ethtool")
	line := newLine(t, 4)
	sh(t, line.Left, "ethtool -L a0 tx 1")
	sh(t, line.Router, "ethtool -L r0 rx 1")
	r := startRouter(t, line.Router)
	sh(t, line.Router, "ethtool -L r0 rx 4")
	sh(t, line.Left, "ethtool -L a0 tx 4")
	awaitLog(t, r, "port=r0 queues=4")
	warm(t, line)
	s := stream(line, 200*time.Millisecond)
	s.Flows = 32
	onFastPathWith(t, s, r)
}

func TestTheLockedMemoryLimitIsNamed(t *testing.T) {
	labtest.Tools(t, "prlimit")
	line := newLine(t, 1)
	braid := asService(t, "run --port r0 --control none", "CAP_IPC_LOCK")
	cmd := exec.Command("prlimit", append([]string{"--memlock=65536"}, braid.Args...)...)
	cmd.Dir, cmd.SysProcAttr = braid.Dir, braid.SysProcAttr
	contains(t, refused(t, line.Router, 1, cmd), "port r0", "bytes of frames", "CAP_IPC_LOCK")
}

func TestAnEmptyFillRingIsCountedAndRefilled(t *testing.T) {
	line := newLine(t, 1)
	warm(t, line)
	r := startRouter(t, line.Router)
	check(t, r.Cmd.Process.Signal(syscall.SIGSTOP))
	flood := stream(line, 200*time.Millisecond)
	flood.Rate, flood.Linger = 20_000, 0
	result, err := flood.Run(t.Context())
	check(t, err)
	check(t, r.Cmd.Process.Signal(syscall.SIGCONT))
	time.Sleep(time.Second)
	onFastPath(t, line, r)
	// The kernel's counts go with the sockets, and braid's must not.
	sh(t, line.Router, "ip link del r0")
	awaitLog(t, r, "the device is gone")
	m := r.settle()
	lost := m.sum("braid_xsk_rx_dropped_packets_total") + m.sum("braid_xsk_rx_ring_full_packets_total")
	if lost == 0 || lost+m.sum("braid_rx_packets_total", "r0") < float64(result.Sent) {
		t.Errorf("of %d packets:\n%s", result.Sent, r.ask("status"))
	}
}

func TestAnIdlePortLosesNothingAfterAFlap(t *testing.T) {
	line := newLine(t, 1)
	r := startRouter(t, line.Router)
	sh(t, line.Router, "ip link set r0 down")
	awaitLog(t, r, "port is down")
	if m := r.metrics(); m.sum("braid_port_up", "r0") != 0 || m.sum("braid_port_up", "r1") != 1 {
		t.Error(r.ask("status"))
	}
	sh(t, line.Router, "ip link set r0 up")
	sh(t, line.Left, "ping -c1 -W5 198.18.1.2")
	onFastPath(t, line, r)
}

func TestSignalsAndGarbageCollectionDoNoHarm(t *testing.T) {
	line := newLine(t, 1)
	warm(t, line)
	t.Setenv("GOGC", "1")
	r := startRouter(t, line.Router)
	intact(t, during(t, stream(line, time.Second), func() {
		for range 20 {
			r.metrics()
			threads, err := procfs.AllThreads(r.Cmd.Process.Pid)
			check(t, err)
			for _, thread := range threads {
				_ = unix.Tgkill(r.Cmd.Process.Pid, thread.PID, unix.SIGWINCH) // a thread may have ended
			}
			time.Sleep(30 * time.Millisecond)
		}
	}))
	onFastPath(t, line, r)
}
