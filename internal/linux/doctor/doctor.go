// Package doctor checks whether a host is fit to run braid. It changes nothing.
package doctor

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/features"
	"golang.org/x/sys/unix"

	"braid/dataplane"
	"braid/internal/base/units"
	"braid/internal/config"
	"braid/internal/linux/hostcheck"
)

// The states of a check. With Fail, braid will not start.
const OK, Warn, Fail = "ok", "warn", "fail"

// Check is one finding.
type Check struct {
	Name   string `json:"name"`
	Status string `json:"status"`
	Detail string `json:"detail"`
	Fix    string `json:"fix,omitempty"`
}

type checks []Check

// add takes an error's cause and fix apart, or records that all is well.
func (c *checks) add(name, well, otherwise string, err error) {
	check := Check{Name: name, Status: OK, Detail: well}
	if err != nil {
		check.Status = otherwise
		check.Detail, check.Fix, _ = strings.Cut(err.Error(), "; ")
	}
	*c = append(*c, check)
}

// Examine checks the host for the config's ports or, if it has none, for all
// Ethernet interfaces.
func Examine(cfg *config.Config, placement dataplane.Placement) []Check {
	var c checks
	privileges := hostcheck.Privileges()
	c.add("privileges", "sufficient", Fail, privileges)
	c.kernel(privileges == nil)
	names := cfg.PortNames()
	if len(names) == 0 {
		names = hostcheck.Ethernets()
	}
	c.memory(c.ports(names, cfg.Host), len(placement.Workers), cfg.QueueLimit)
	c.isolation(placement)
	if privileges == nil {
		c.features(names, cfg.Host.Bypass)
		c.firewall(cfg.Host.Bypass)
		c.ipsec()
		bypassed, err := hostcheck.Bypassed(names)
		if len(bypassed) > 0 {
			err = fmt.Errorf("forwarded traffic would bypass the host's %s; remove them, or pass --bypass-host-policy", strings.Join(bypassed, ", "))
		}
		c.add("host policy", "the ports have no tc and no legacy iptables, which braid would bypass", map[bool]string{true: Warn, false: Fail}[cfg.Host.Bypass], err)
	}
	return c
}

func (c *checks) kernel(privileged bool) {
	var name unix.Utsname
	var major, minor int
	_ = unix.Uname(&name) // cannot fail
	release := unix.ByteSliceToString(name.Release[:])
	_, err := fmt.Sscanf(release, "%d.%d", &major, &minor)
	if err != nil || major*100+minor < 601 {
		err = fmt.Errorf("Linux %s is older than any that braid was tested on; use 6.1 or later", release) //nolint:staticcheck // a name
	}
	c.add("kernel", "Linux "+release, Warn, err)

	tun, err := os.OpenFile("/dev/net/tun", os.O_RDWR, 0)
	if err == nil {
		_ = tun.Close()
	} else {
		err = fmt.Errorf("%w; run \"modprobe tun\", and let braid's user open that device", err)
	}
	c.add("punt tap", "/dev/net/tun opens", Fail, err)
	if !privileged {
		return
	}
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err == nil {
		_ = unix.Close(fd)
	} else {
		err = fmt.Errorf("no socket opens: %w; use a kernel with CONFIG_XDP_SOCKETS", err)
	}
	c.add("AF_XDP", "sockets open", Fail, err)
	if err = cmp.Or(features.HaveProgramType(ebpf.XDP), features.HaveProgramType(ebpf.SchedCLS), features.HaveMapType(ebpf.XSKMap)); err != nil {
		err = fmt.Errorf("%w; use a kernel with CONFIG_BPF_SYSCALL and CONFIG_NET_CLS_BPF", err)
	}
	c.add("BPF", "XDP and tc programs load", Fail, err)
}

func (c *checks) isolation(p dataplane.Placement) {
	text, _ := os.ReadFile("/sys/devices/system/cpu/isolated")
	isolated, _ := units.ParseCPUs(strings.TrimSpace(string(text)))
	used := slices.Compact(slices.Sorted(slices.Values(append([]int{p.Dispatcher, p.Transmitter}, p.Workers...))))
	var err error
	if open := slices.DeleteFunc(slices.Clone(used), func(cpu int) bool { return slices.Contains(isolated, cpu) }); len(open) > 0 {
		err = errors.New("other tasks may run on CPUs " + units.FormatCPUs(open) + ", which adds delay; boot with isolcpus= and nohz_full= for spare CPUs, and name them in --cpus")
	}
	c.add("CPU isolation", "CPUs "+units.FormatCPUs(used)+" are isolated", Warn, err)
}
