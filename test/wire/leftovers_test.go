package wire_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"

	"braid/internal/lab"
	"braid/internal/lab/labtest"
)

// These tests are about what braid finds on a port, and what it leaves there.

func startService(t *testing.T, h *lab.Host, args string) router {
	p, err := h.RunRouter(t.Context(), asService(t, "run --port r0 --port r1 --control none "+args))
	check(t, err)
	return adopt(t, p, "")
}

func succeeds(t *testing.T, h *lab.Host, cmd *exec.Cmd) {
	t.Helper()
	p, err := h.Run(cmd)
	check(t, err)
	if err := p.Wait(time.Minute); err != nil {
		t.Fatalf("%v: %v\n%s", cmd.Args[1:], err, p.Output())
	}
}

// closedConfig returns flags for a config that fails closed, and that anyone can read.
func closedConfig(t *testing.T) string {
	dir := shortDir(t)
	check(t, errors.Join(os.Chmod(dir, 0o755), os.WriteFile(dir+"/braid.yaml", []byte("classes: [{name: no, match: {dst_port: 23}, action: drop}]"), 0o644)))
	return "--config " + dir + "/braid.yaml"
}

// attachOther attaches a program that passes everything, by netlink as ip does.
func attachOther(t *testing.T, h *lab.Host, port, name string) {
	const pass = 2
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: name, Type: ebpf.XDP, License: "MIT", Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, pass), asm.Return()}})
	check(t, err)
	defer program.Close()
	device, err := h.LinkByName(port)
	check(t, err)
	check(t, h.Do(func() error { return netlink.LinkSetXdpFd(device, program.FD()) }))
}

func TestAnotherProgramIsNeverRemoved(t *testing.T) {
	line, closed := newLine(t, 1), closedConfig(t)
	// It takes the place of a guard, whose mark stays on the port.
	startService(t, line.Router, closed).stop()
	attachOther(t, line.Router, "r1", "other")
	before := sh(t, line.Router, "ip -d link show r1")
	for _, args := range []string{"run --port r0 --port r1 --control none", "run --port r0 --port r1 --control none " + closed, "detach --port r1"} {
		contains(t, refused(t, line.Router, 1, asService(t, args)), "port r1", "does not know as its own")
		contains(t, refused(t, line.Router, 1, self(args)), "port r1", "not braid's")
	}
	if after := sh(t, line.Router, "ip -d link show r1"); after != before {
		t.Errorf("before:\n%s\nafter:\n%s", before, after)
	}
}

func TestTheServiceTakesOverItsGuards(t *testing.T) {
	line, closed := newLine(t, 1), closedConfig(t)
	warm(t, line)
	before := hostState(t, line.Router)
	_ = startRouter(t, line.Router, strings.Fields(closed)...).Stop(syscall.SIGKILL)
	r := startService(t, line.Router, closed)
	onFastPath(t, line, r)
	_ = r.Stop(syscall.SIGKILL)
	succeeds(t, line.Router, asService(t, "detach --port r0 --port r1"))
	if after := hostState(t, line.Router); after != before {
		t.Errorf("before:\n%s\nafter:\n%s", before, after)
	}
}

// The first release left guards without a mark.
func TestAnUnmarkedGuardCanBeHandedOver(t *testing.T) {
	line := newLine(t, 1)
	attachOther(t, line.Router, "r1", "braid_steer")
	closed := closedConfig(t)
	advice := refused(t, line.Router, 1, asService(t, "run --port r0 --port r1 --control none "+closed))
	sh(t, line.Router, regexp.MustCompile(`ip link property add [^"]*`).FindString(advice))
	startService(t, line.Router, closed).stop()

	// The package's script does it for the operator.
	attachOther(t, line.Router, "r1", "braid_steer")
	attachOther(t, line.Router, "r0", "other")
	_, marking, _ := strings.Cut(readFile(t, "../../deploy/package/postinst"), "daemon-reload\n")
	sh(t, line.Router, marking)
	succeeds(t, line.Router, asService(t, "detach --port r1"))
	refused(t, line.Router, 1, asService(t, "detach --port r0"))
}

func TestOffloadsComeBackAfterAKill(t *testing.T) {
	labtest.Tools(t, "ethtool")
	line := newLine(t, 1)
	sh(t, line.Router, "ethtool -K r0 gro on; ethtool -K r1 rxvlan off")
	before := hostState(t, line.Router)
	for name, mend := range map[string]func(){
		"a clean stop": func() { startService(t, line.Router, "").stop() },
		"detach":       func() { succeeds(t, line.Router, self("detach --port r0 --port r1")) },
	} {
		_ = startRouter(t, line.Router, "--generic-xdp").Stop(syscall.SIGKILL)
		contains(t, sh(t, line.Router, "ethtool -k r0"), "rx-vlan-offload: off", "generic-receive-offload: off")
		if mend(); hostState(t, line.Router) != before {
			t.Errorf("before:\n%s\nafter %s:\n%s", before, name, hostState(t, line.Router))
		}
	}
}

func awaitPortUp(t *testing.T, r router, port string, up float64) {
	t.Helper()
	labtest.Eventually(t, 20*time.Second, func() error {
		if got := r.metrics().sum("braid_port_up", `"`+port+`"`); got != up {
			return fmt.Errorf("braid_port_up is %v for %s", got, port)
		}
		return nil
	})
}

func TestAPortWithoutCarrierIsDown(t *testing.T) {
	line := newLine(t, 1)
	r := startRouter(t, line.Router)
	awaitPortUp(t, r, "r1", 1)
	sh(t, line.Right, "ip link set b0 down")
	awaitPortUp(t, r, "r1", 0)
	if status := r.ask("status"); !regexp.MustCompile(`(?m)^r0 +up .*\nr1 +down `).MatchString(status) {
		t.Error(status)
	}
	sh(t, line.Right, "ip link set b0 up")
	awaitPortUp(t, r, "r1", 1)
}

func TestAPortThatJoinsABridgeIsGivenUp(t *testing.T) {
	line := newLine(t, 1)
	r := startRouter(t, line.Router)
	sh(t, line.Router, "ip link add br0 type bridge; ip link set r0 master br0")
	awaitLog(t, r, "member of the bridge br0")
	if link := sh(t, line.Router, "ip link show r0"); strings.Contains(link, "xdp") {
		t.Error(link)
	}
	sh(t, line.Router, "ip link set r0 nomaster")
	awaitPortUp(t, r, "r0", 1)
	warm(t, line)
	onFastPath(t, line, r)
}
