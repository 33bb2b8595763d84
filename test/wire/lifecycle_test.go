package wire_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"braid/internal/lab"
	"braid/internal/lab/labtest"
)

// hostState is all that braid changes while it runs.
func hostState(t *testing.T, h *lab.Host) string {
	labtest.Tools(t, "ethtool")
	return sh(t, h, "ip -d link; ethtool -k r0; ethtool -k r1")
}

func TestStopDrainsAndDetaches(t *testing.T) {
	line := newLine(t, 1)
	warm(t, line)
	before := hostState(t, line.Router)
	r := startRouter(t, line.Router, "--scheduler", "porr", "--emulate", "3ms", "--workers", "1")
	contains(t, r.Output(), "xdp_mode=native", "fell back to copy mode")
	contains(t, hostState(t, line.Router), "prog/xdp", "rx-vlan-offload: off")
	for _, path := range []string{"/healthz", "/readyz"} {
		_, err := r.Get(path)
		check(t, err)
	}
	// Most of these 300 packets are still queued when the signal comes.
	s := stream(line, 100*time.Millisecond)
	s.Rate, s.Linger = 3000, time.Second
	defer time.AfterFunc(400*time.Millisecond, r.stop).Stop()
	result := send(t, s)
	if <-r.Done(); result.Received != result.Sent {
		t.Errorf("%d of %d packets arrived", result.Received, result.Sent)
	}
	if after := hostState(t, line.Router); after != before {
		t.Errorf("before:\n%s\nafter:\n%s", before, after)
	}
}

func TestKillLeavesForwardingToLinux(t *testing.T) {
	line := newLine(t, 1)
	for range 3 {
		r := startRouter(t, line.Router)
		sh(t, line.Left, "ping -c3 -i0.02 -W3 198.18.1.2")
		if r.settle().sum("braid_tx_packets_total") == 0 {
			t.Error("the restarted router forwards nothing")
		}
		_ = r.Stop(syscall.SIGKILL)
		sh(t, line.Left, "ping -c1 -W3 198.18.1.2")
	}
	if links := sh(t, line.Router, "ip link"); strings.Contains(links, "xdp") || strings.Contains(links, "braid") {
		t.Errorf("left behind:\n%s", links)
	}
}

// refused runs a command that must fail with one line, and returns that line.
func refused(t *testing.T, h *lab.Host, status int, cmd *exec.Cmd) string {
	t.Helper()
	p, err := h.Run(cmd)
	check(t, err)
	var exit *exec.ExitError
	if err := p.Wait(10 * time.Second); !errors.As(err, &exit) || exit.ExitCode() != status || strings.Count(p.Output(), "\n") != 1 {
		t.Errorf("%v: want one line and status %d, got %v:\n%s", cmd.Args[1:], status, err, p.Output())
	}
	return p.Output()
}

func self(args string) *exec.Cmd { return exec.Command("/proc/self/exe", strings.Fields(args)...) }

func TestBadStartsChangeNothing(t *testing.T) {
	labtest.Tools(t, "nft", "iptables-legacy")
	for _, c := range []struct {
		setUp, args string
		status      int
		want        string
	}{
		{"", "--port r9", 1, `port r9: no such device: unknown interface "r9"`},
		{"", "--port lo", 1, "give an Ethernet interface"},
		{"", "--port r0", 2, "given twice"},
		{"", "--cpus 0,900", 2, "CPU 900 is not there"},
		{"", "--scheduler por", 2, `did you mean "porr"?`},
		{"", "--listen 198.18.9.9:1", 1, "--listen"},
		{"echo 0 >/proc/sys/net/ipv4/ip_forward", "", 1, "sysctl -w net.ipv4.ip_forward=1"},
		{"ip link set r1 mtu 16000", "", 1, "port r1: MTU 16000 is above the"},
		{"ip link add br0 type bridge; ip link set r1 master br0", "", 1, "port r1: it is a member of the bridge br0"},
		{"ip link add br0 type bridge", "--port br0", 1, "port br0: it is a bridge"},
		{"iptables-legacy -A FORWARD -p udp -j DROP", "", 1, "iptables-legacy chain FORWARD"},
		{"ip6tables-legacy -P FORWARD DROP", "", 1, "ip6tables-legacy chain FORWARD"},
		{"tc qdisc add dev r1 root tbf rate 1mbit burst 9k latency 9ms", "", 1, "tc qdisc tbf on r1"},
	} {
		line := newLine(t, 1)
		sh(t, line.Router, c.setUp)
		before := hostState(t, line.Router)
		contains(t, refused(t, line.Router, c.status, self("run --port r0 --port r1 --control none "+c.args)), c.want)
		if hostState(t, line.Router) != before {
			t.Errorf("%s %s: the host has changed", c.setUp, c.args)
		}
	}
}

// asNobody copies the program to where any user can run it.
func asNobody(t *testing.T, args string) *exec.Cmd {
	program, err := os.ReadFile("/proc/self/exe")
	check(t, err)
	file, err := os.CreateTemp("", "braid")
	check(t, err)
	t.Cleanup(func() { _ = os.Remove(file.Name()) })
	_, err = file.Write(program)
	check(t, errors.Join(err, file.Chmod(0o755), file.Close()))
	cmd := exec.Command(file.Name(), strings.Fields(args)...)
	cmd.Dir, cmd.SysProcAttr = "/", &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
	return cmd
}

func TestMissingPrivileges(t *testing.T) {
	contains(t, refused(t, newLine(t, 1).Router, 1, asNobody(t, "run --port r0")), "CAP_NET_ADMIN", "sudo")
}

// Root has made the folder, and then the service runs as its own user.
func TestAnotherUsersStateAdvisesItsOwnership(t *testing.T) {
	host, dir := newLine(t, 1).Router, shortDir(t)
	key, empty := dir+"/key", "\xd4\xc3\xb2\xa1\x02\x00\x04\x00"+strings.Repeat("\x00", 12)+"\x01\x00\x00\x00"
	check(t, errors.Join(os.Chmod(dir, 0o755), os.WriteFile(key, []byte(siteKeys[0]), 0o600), os.WriteFile(dir+"/in.pcap", []byte(empty), 0o644),
		os.WriteFile(dir+"/braid.yaml", []byte(`{state_dir: state, tunnels: {name: t, local: 198.18.2.1, remote: 198.18.2.2,
			local_networks: any, remote_networks: any, out: {spi: 256, key_file: key}}}`), 0o644)))
	replay := "replay " + dir + "/in.pcap --config " + dir + "/braid.yaml"
	check(t, self(replay).Run())
	contains(t, refused(t, host, 2, asNobody(t, replay)), "belongs to root", "chown -R nobody "+key)
	check(t, os.Chown(key, 65534, 65534))
	contains(t, refused(t, host, 1, asNobody(t, replay)), "belongs to root", "chown -R nobody "+dir+"/state")
	check(t, os.Chown(dir+"/state", 65534, 65534))
	contains(t, refused(t, host, 1, asNobody(t, replay)), "chown -R nobody "+dir+"/state")
	sh(t, host, "chown -R nobody "+dir+"/state")
	check(t, asNobody(t, replay).Run())
}

func TestAFirewallIsSeenWithoutRoot(t *testing.T) {
	labtest.Tools(t, "iptables-legacy")
	line := newLine(t, 1)
	sh(t, line.Router, "iptables-legacy -A FORWARD -p udp -j DROP")
	cmd := asNobody(t, "run --port r0 --control none")
	cmd.SysProcAttr.AmbientCaps = []uintptr{unix.CAP_NET_ADMIN, unix.CAP_NET_RAW, unix.CAP_BPF, unix.CAP_IPC_LOCK}
	contains(t, refused(t, line.Router, 1, cmd), "iptables-legacy chain FORWARD")
}

func TestHostPolicyThatIsHarmlessOrAccepted(t *testing.T) {
	labtest.Tools(t, "nft", "iptables-legacy")
	line := newLine(t, 1)
	sh(t, line.Router, `iptables-legacy -A INPUT -p udp -j DROP
		nft 'add table inet f; add chain inet f c { type filter hook forward priority 0; }'`)
	r := startRouter(t, line.Router)
	sh(t, line.Router, "nft add rule inet f c drop")
	awaitLog(t, r, "following the host's firewall")
	if _, err := try(line.Left, "ping -c1 -W0.3 198.18.1.2"); err == nil {
		t.Error("a ping got past the new rule")
	}
	r.stop()
	r = startRouter(t, line.Router, "--bypass-host-policy")
	awaitLog(t, r, "forwarded traffic bypasses the host's firewall")
	sh(t, line.Router, "ping -c1 -W3 198.18.1.2")
	sh(t, line.Left, "ping -c1 -w5 198.18.1.2")
}

func awaitLog(t testing.TB, r router, text string) {
	t.Helper()
	labtest.Eventually(t, 10*time.Second, func() error {
		if !strings.Contains(r.Output(), text) {
			return fmt.Errorf("the log lacks %q", text)
		}
		return nil
	})
}

func TestDemo(t *testing.T) {
	fast(t)
	host := newLine(t, 1).Left
	for want, cmd := range map[string]*exec.Cmd{"AF_XDP, in three namespaces": self("demo"), "in-memory ports (not root)": asNobody(t, "demo")} {
		p, err := host.Run(cmd)
		check(t, err)
		check(t, p.Wait(time.Minute))
		contains(t, p.Output(), want, "\nflowhash ", "\nsnm ", "\nporr ", "with 0 packets reordered")
	}
}

func TestInterruptedDemoCleansUp(t *testing.T) {
	p, err := newLine(t, 1).Left.Run(self("demo"))
	check(t, err)
	var children []string
	labtest.Eventually(t, 10*time.Second, func() error {
		out, err := exec.Command("pgrep", "-P", fmt.Sprint(p.Cmd.Process.Pid)).Output()
		children = strings.Fields(string(out))
		return err
	})
	time.Sleep(500 * time.Millisecond)
	_ = p.Stop(syscall.SIGINT)
	contains(t, p.Output(), "braid: interrupted")
	if _, err := os.Stat("/proc/" + children[0]); err == nil {
		t.Error("the demo's router is still running")
	}
}
