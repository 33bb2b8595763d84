package bpf

import (
	"encoding/binary"
	"errors"
	"fmt"

	"braid/internal/base/steering"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

var ne = binary.NativeEndian

// Tap hands frames to Linux as if they had just arrived on a port. The device
// disappears with the process.
type Tap struct {
	fd, index int
	frame     []byte
}

// OpenTap creates the device, which is named braid0 or the like.
func OpenTap() (*Tap, error) {
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf(`open /dev/net/tun for the punt path: %w; run "modprobe tun", and let braid's user or container open that device`, err)
	}
	t := &Tap{fd: fd, frame: make([]byte, 0, 16<<10)}
	if err := t.setUp(); err != nil {
		return nil, errors.Join(fmt.Errorf("create the punt tap: %w", err), unix.Close(fd))
	}
	return t, nil
}

func (t *Tap) setUp() error {
	request, err := unix.NewIfreq("braid%d")
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
	if err := unix.IoctlIfreq(t.fd, unix.TUNSETIFF, request); err != nil {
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
	t.index = tap.Attrs().Index
	const capturedFrames = 4096
	if err := errors.Join(addClsact(t.index), netlink.LinkSetTxQLen(tap, capturedFrames)); err != nil {
		return err
	}
	filter := netlink.FilterAttrs{LinkIndex: t.index, Parent: netlink.HANDLE_MIN_INGRESS, Handle: 1, Protocol: unix.ETH_P_ALL, Priority: 1}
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
func (t *Tap) Punt(frame []byte, s *Steering) bool { return t.PuntAs(steering.Arrives, frame, s) }

// PuntAs is Punt for braid's own router.
func (t *Tap) PuntAs(way steering.Way, frame []byte, s *Steering) bool {
	if t.frame = append(t.frame[:0], frame...); s.generic {
		t.frame = ne.AppendUint32(ne.AppendUint32(t.frame, s.config.Token[0]), s.config.Token[1]) // Linux takes it for padding
	}
	return t.write(way, s.routed.Load())
}

// Send has Linux send a frame from an interface, through its qdisc. It belongs to the goroutine that punts.
func (t *Tap) Send(frame []byte, index int) bool {
	t.frame = append(t.frame[:0], frame...)
	return t.write(steering.Leaves, uint32(index))
}

// FD returns the descriptor from which the frames of a Capture are read.
func (t *Tap) FD() int { return t.fd }

func (t *Tap) write(way steering.Way, index uint32) bool {
	t.frame = ne.AppendUint32(ne.AppendUint32(t.frame, index), uint32(way))
	for {
		if _, err := unix.Write(t.fd, t.frame); !errors.Is(err, unix.EINTR) {
			return err == nil
		}
	}
}

// Close removes the device.
func (t *Tap) Close() error { return unix.Close(t.fd) }
