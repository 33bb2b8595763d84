package hostcheck

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Legacy iptables has no netlink interface. These are the socket options and
// the offsets of linux/netfilter_ipv4/ip_tables.h and its IPv6 twin.
const (
	optionGetInfo    = 64
	optionGetEntries = 65

	infoSize       = 84 // struct ipt_getinfo
	infoValidHooks = 32
	infoHookEntry  = 36
	infoUnderflow  = 56
	infoTableSize  = 80
	entriesStart   = 40 // of the table in struct ipt_get_entries
	targetVerdict  = 32 // in struct xt_standard_target
	verdictAccept  = -2
)

type legacyFamily struct {
	command, names string
	modules        string // of the tables, less the table's name
	domain, level  int
	targetOffset   int // where an entry says where its target is
}

var transitHooks = map[int]string{
	unix.NF_INET_PRE_ROUTING:  "prerouting",
	unix.NF_INET_FORWARD:      "forward",
	unix.NF_INET_POST_ROUTING: "postrouting",
}

// LegacyChains lists the chains of legacy iptables that transit traffic meets.
func LegacyChains() (found []string, err error) {
	for _, f := range []legacyFamily{
		{"iptables-legacy", "/proc/net/ip_tables_names", "/sys/module/iptable_", unix.AF_INET, unix.IPPROTO_IP, 88},
		{"ip6tables-legacy", "/proc/net/ip6_tables_names", "/sys/module/ip6table_", unix.AF_INET6, unix.IPPROTO_IPV6, 140},
	} {
		for _, table := range f.tables() {
			hooks, err := f.activeHooks(table)
			if err != nil && !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.EAFNOSUPPORT) {
				return found, fmt.Errorf("read the tables of %s: %w", f.command, err)
			}
			for _, hook := range hooks {
				found = append(found, fmt.Sprintf("%s chain %s in table %q", f.command, strings.ToUpper(hook), table))
			}
		}
	}
	return found, nil
}

// tables returns those that may be in use. Asking for any other would load its
// module or, on a kernel without modules, create it empty.
func (f legacyFamily) tables() []string {
	names, err := os.ReadFile(f.names)
	if !os.IsPermission(err) {
		return strings.Fields(string(names))
	}
	// Only root may read the list, whatever the capabilities.
	exists := func(path string) bool { return unix.Access(path, unix.F_OK) == nil }
	return slices.DeleteFunc([]string{"filter", "nat", "mangle", "raw"}, func(table string) bool {
		return exists("/proc/modules") && !exists(f.modules+table)
	})
}

// activeHooks returns the transit chains that have a rule or do not accept.
func (f legacyFamily) activeHooks(table string) (hooks []string, err error) {
	fd, err := unix.Socket(f.domain, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd)
	word := func(b []byte, at int) int { return int(int32(binary.NativeEndian.Uint32(b[at:]))) }
	info := make([]byte, infoSize)
	copy(info[:31], table)
	if err := getsockopt(fd, f.level, optionGetInfo, info); err != nil {
		return nil, err
	}
	entries := make([]byte, entriesStart+word(info, infoTableSize))
	copy(entries[:31], table)
	copy(entries[32:], info[infoTableSize:])
	if err := getsockopt(fd, f.level, optionGetEntries, entries); err != nil {
		return nil, err
	}
	for hook := range unix.NF_INET_NUMHOOKS {
		name := transitHooks[hook]
		if name == "" || word(info, infoValidHooks)&(1<<hook) == 0 {
			continue
		}
		first, last := word(info, infoHookEntry+4*hook), word(info, infoUnderflow+4*hook)
		policy := entries[entriesStart+last:]
		if first != last || word(policy, int(binary.NativeEndian.Uint16(policy[f.targetOffset:]))+targetVerdict) != verdictAccept {
			hooks = append(hooks, name)
		}
	}
	return hooks, nil
}

// getsockopt passes buf both ways, which no function of x/sys does.
func getsockopt(fd, level, option int, buf []byte) error {
	size := uint32(len(buf))
	if _, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), uintptr(level), uintptr(option),
		uintptr(unsafe.Pointer(&buf[0])), uintptr(unsafe.Pointer(&size)), 0); errno != 0 {
		return errno
	}
	return nil
}
