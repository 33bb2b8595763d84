// Package hostcheck reads what about the host matters to braid, and says what
// to do about it. It changes nothing.
package hostcheck

import (
	"fmt"
	"hash/crc32"
	"os"
	"slices"
	"strconv"
	"strings"

	"braid/internal/stage/fib"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
)

// Sysctls are the settings that Linux applies to packets from one interface.
type Sysctls struct {
	Forward4, Forward6 bool
	MTU6               int
	RPFilter           int
	Redirects          bool
}

// ReadSysctls combines an interface's settings with those for all, as Linux does.
func ReadSysctls(name string) Sysctls {
	ipv4 := func(device, key string) int { return sysctl("net/ipv4/conf/" + device + "/" + key) }
	ipv6 := func(device, key string) int { return sysctl("net/ipv6/conf/" + device + "/" + key) }
	return Sysctls{
		Forward4:  ipv4(name, "forwarding") != 0,
		Forward6:  ipv6("all", "forwarding")+ipv6(name, "force_forwarding") != 0 && ipv6(name, "disable_ipv6") == 0,
		MTU6:      ipv6(name, "mtu"),
		RPFilter:  max(ipv4("all", "rp_filter"), ipv4(name, "rp_filter")),
		Redirects: ipv4("all", "send_redirects")+ipv4(name, "send_redirects") != 0,
	}
}

// Hashing returns the multipath settings for IPv4 and IPv6. While the kernel keeps
// its seed to itself, braid takes one that lasts as long: until the next boot.
func Hashing() [2]fib.Hashing {
	seed := uint32(MultipathSeed())
	if seed == 0 {
		boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
		seed = crc32.ChecksumIEEE(boot)
	}
	of := func(family string) fib.Hashing {
		prefix := "net/" + family + "/fib_multipath_"
		return fib.Hashing{Policy: sysctl(prefix + "hash_policy"), Fields: sysctl(prefix + "hash_fields"), UseNeighbours: sysctl(prefix+"use_neigh") != 0, Seed: seed}
	}
	return [2]fib.Hashing{of("ipv4"), of("ipv6")}
}

// MultipathSeed returns the seed that the user has given Linux's multipath hash, or 0.
func MultipathSeed() int { return sysctl("net/ipv4/fib_multipath_hash_seed") }

// sysctl returns 0 for a key that this kernel does not have.
func sysctl(key string) int { return number("/proc/sys/" + key) }

func number(path string) int {
	text, _ := os.ReadFile(path)
	n, _ := strconv.Atoi(strings.TrimSpace(string(text)))
	return n
}

// Driver returns the name of an interface's driver, or "".
func Driver(name string) string {
	driver, _ := ethtool.DriverName(name)
	return driver
}

// IsVirtual reports whether a link's sender is software, which may leave
// checksums for a hardware that is not there.
func IsVirtual(link netlink.Link) bool {
	if link.Type() == "bond" {
		members, _ := Members(link)
		return slices.ContainsFunc(members, func(m Member) bool { return IsVirtual(m.Link) })
	}
	return link.Type() != "device" || slices.Contains([]string{"virtio_net", "vif", "hv_netvsc", "vmxnet3"}, Driver(link.Attrs().Name))
}

// BusyPoll returns an error unless a port defers its interrupts, without which
// busy polling gains nothing.
func BusyPoll(name string) error {
	dir := "/sys/class/net/" + name
	if number(dir+"/napi_defer_hard_irqs") > 0 && number(dir+"/gro_flush_timeout") > 0 {
		return nil
	}
	return fmt.Errorf("port %s: busy polling needs deferred interrupts; run \"echo 2 >%s/napi_defer_hard_irqs; echo 200000 >%[2]s/gro_flush_timeout\"", name, dir)
}
