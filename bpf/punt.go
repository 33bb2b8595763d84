package bpf

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Tap hands frames to Linux as if they had just arrived on a port. The device
// disappears with the process.
type Tap struct {
	fd    int
	frame []byte
}

// OpenTap creates the device, which is named braid0 or the like.
func OpenTap() (*Tap, error) {
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf(`open /dev/net/tun for the punt path: %w; run "modprobe tun", and let braid's user or container open that device`, err)
	}
	if err := setUpTap(fd); err != nil {
		return nil, errors.Join(fmt.Errorf("create the punt tap: %w", err), unix.Close(fd))
	}
	return &Tap{fd: fd, frame: make([]byte, 0, 16<<10)}, nil
}

func setUpTap(fd int) error {
	request, err := unix.NewIfreq("braid%d")
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		return err
	}
	tap, err := netlink.LinkByName(request.Name())
	if err != nil {
		return err
	}
	var objects puntObjects
	if err := loadPuntObjects(&objects, nil); err != nil {
		return err
	}
	defer objects.Close() // the filter keeps the program
	index := tap.Attrs().Index
	qdisc := netlink.QdiscAttrs{LinkIndex: index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}
	if err := netlink.QdiscAdd(&netlink.GenericQdisc{QdiscAttrs: qdisc, QdiscType: "clsact"}); err != nil {
		return fmt.Errorf("add a clsact qdisc, which needs CONFIG_NET_SCH_INGRESS: %w", err)
	}
	filter := netlink.FilterAttrs{LinkIndex: index, Parent: netlink.HANDLE_MIN_INGRESS, Handle: 1, Protocol: unix.ETH_P_ALL, Priority: 1}
	if err := netlink.FilterAdd(&netlink.BpfFilter{FilterAttrs: filter, Fd: objects.BraidPunt.FD(), Name: "braid_punt", DirectAction: true}); err != nil {
		return fmt.Errorf("add a tc filter, which needs CONFIG_NET_CLS_BPF: %w", err)
	}
	// No link-local address, so that routing daemons pass the device over.
	// This fails only on a host without IPv6.
	const addrGenModeNone = 1
	_ = netlink.LinkSetIP6AddrGenMode(tap, addrGenModeNone)
	return netlink.LinkSetUp(tap)
}

// Punt writes a frame that arrived on the port that s steers. Only one
// goroutine may call it.
func (t *Tap) Punt(frame []byte, s *Steering) bool {
	ne := binary.NativeEndian
	if t.frame = append(t.frame[:0], frame...); s.generic {
		t.frame = ne.AppendUint32(ne.AppendUint32(t.frame, s.config.Token[0]), s.config.Token[1]) // Linux takes it for padding
	}
	t.frame = ne.AppendUint32(t.frame, s.routed.Load())
	for {
		if _, err := unix.Write(t.fd, t.frame); !errors.Is(err, unix.EINTR) {
			return err == nil
		}
	}
}

// Close removes the device.
func (t *Tap) Close() error { return unix.Close(t.fd) }
