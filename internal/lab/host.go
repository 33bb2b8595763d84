// Package lab builds small networks of namespaces and veths, for the demo, the
// benchmarks and the tests. They use the addresses set aside for such work,
// and have no link to anything else. The namespaces have no names, so the
// kernel removes them when the process ends, however it ends.
package lab

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	_ "braid/internal/base/thread" // keeps the main thread out of the namespaces
)

// Host is a network namespace.
type Host struct {
	*netlink.Handle
	ns    netns.NsHandle
	calls chan func()
}

// NewHost creates a namespace with its loopback up.
func NewHost() (*Host, error) {
	h := &Host{calls: make(chan func())}
	go func() {
		runtime.LockOSThread() // for good: the thread ends with the goroutine
		for call := range h.calls {
			call()
		}
	}()
	if err := h.Do(func() (err error) {
		if h.ns, err = netns.New(); err != nil {
			return err
		}
		h.Handle, err = netlink.NewHandle(unix.NETLINK_ROUTE)
		return err
	}); err != nil {
		close(h.calls)
		return nil, fmt.Errorf("create a network namespace: %w", err)
	}
	// A new namespace inherits the machine's IPv4 settings.
	err := h.Sysctl("net/ipv6/conf/default/accept_dad=0", "net/ipv4/conf/all/rp_filter=0", "net/ipv4/conf/default/rp_filter=0", "net/ipv4/ip_forward=0")
	if err := errors.Join(err, h.Up("lo")); err != nil {
		h.Close()
		return nil, err
	}
	return h, nil
}

// Do calls f in the namespace. Sockets that it opens and processes that it
// starts stay there.
func (h *Host) Do(f func() error) error {
	result := make(chan error)
	h.calls <- func() { result <- f() }
	return <-result
}

// Close lets go of the namespace, and kills the processes started in it.
func (h *Host) Close() {
	close(h.calls)
	h.Handle.Close()
	_ = h.ns.Close()
}

// Start starts a command in the namespace.
func (h *Host) Start(cmd *exec.Cmd) error {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Pdeathsig = unix.SIGKILL
	return h.Do(cmd.Start)
}

// Sysctl applies settings such as "net/ipv4/ip_forward=1".
func (h *Host) Sysctl(settings ...string) error {
	return h.Do(func() (err error) {
		for _, setting := range settings {
			key, value, _ := strings.Cut(setting, "=")
			err = errors.Join(err, os.WriteFile("/proc/sys/"+key, []byte(value), 0))
		}
		return err
	})
}

// Up gives an interface the addresses, which are like "198.18.0.1/24", and sets it up.
func (h *Host) Up(name string, addresses ...string) error {
	link, err := h.LinkByName(name)
	if err != nil {
		return fmt.Errorf("interface %s: %w", name, err)
	}
	for _, address := range addresses {
		addr, err := netlink.ParseAddr(address)
		if err == nil {
			addr.Flags = unix.IFA_F_NODAD
			err = h.AddrAdd(link, addr)
		}
		if err != nil {
			return fmt.Errorf("add %s to %s: %w", address, name, err)
		}
	}
	return h.LinkSetUp(link)
}

// DefaultVia routes everything of each gateway's family to it.
func (h *Host) DefaultVia(gateways ...netip.Addr) (err error) {
	for _, gateway := range gateways {
		err = errors.Join(err, h.RouteReplace(&netlink.Route{Gw: gateway.AsSlice()}))
	}
	return err
}

// ListenUDP opens a socket in the namespace. Its buffer is large, so that a
// busy machine loses nothing at the receiver.
func (h *Host) ListenUDP(at netip.AddrPort) (conn *net.UDPConn, err error) {
	if err := h.Do(func() (err error) {
		conn, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(at))
		return err
	}); err != nil {
		return nil, err
	}
	raw, err := conn.SyscallConn()
	if err == nil {
		err = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 32<<20) })
	}
	return conn, err
}

// End is one end of a veth pair. The MAC address follows from the names, so it
// is the same in every lab.
type End struct {
	Host *Host
	Name string
}

// MAC returns the address that Connect gives an interface of this name.
func MAC(name string) net.HardwareAddr {
	mac := make(net.HardwareAddr, 6)
	mac[0] = 2
	copy(mac[1:], name)
	return mac
}

// Connect joins two hosts by a veth pair with the given number of queues.
func Connect(a, b End, queues int) error {
	veth := netlink.NewVeth(netlink.NewLinkAttrs())
	veth.Name, veth.HardwareAddr, veth.NumRxQueues, veth.NumTxQueues = a.Name, MAC(a.Name), queues, queues
	veth.PeerName, veth.PeerHardwareAddr, veth.PeerNamespace = b.Name, MAC(b.Name), netlink.NsFd(b.Host.ns)
	veth.PeerNumRxQueues, veth.PeerNumTxQueues = uint32(queues), uint32(queues)
	if err := a.Host.LinkAdd(veth); err != nil {
		return fmt.Errorf("create the veth pair %s-%s: %w", a.Name, b.Name, err)
	}
	return nil
}
