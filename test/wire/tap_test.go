package wire_test

import (
	"encoding/binary"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"braid/internal/lab"
)

// wiretap sends and records raw frames on an interface.
type wiretap struct {
	file   *os.File
	mu     sync.Mutex
	frames [][]byte
}

func tap(t testing.TB, h *lab.Host, name string) *wiretap {
	t.Helper()
	link, err := h.LinkByName(name)
	check(t, err)
	all := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})
	var fd int
	check(t, h.Do(func() (err error) {
		fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		return err
	}))
	w := &wiretap{file: os.NewFile(uintptr(fd), name)}
	t.Cleanup(func() { _ = w.file.Close() })
	check(t, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 64<<20))
	check(t, unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1))
	check(t, unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1))
	check(t, unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: link.Attrs().Index}))
	raw, err := w.file.SyscallConn()
	check(t, err)
	go func() {
		buf, aux := make([]byte, 1<<16), make([]byte, 64)
		_ = raw.Read(func(fd uintptr) bool { // until the file is closed
			for {
				n, _, _, _, err := unix.Recvmsg(int(fd), buf, aux, 0)
				if err != nil {
					return false
				}
				w.mu.Lock()
				w.frames = append(w.frames, retagged(slices.Clone(buf[:n]), aux[unix.SizeofCmsghdr:]))
				w.mu.Unlock()
			}
		})
	}()
	return w
}

// retagged puts back the VLAN tag that the kernel has moved to a struct tpacket_auxdata.
func retagged(frame, aux []byte) []byte {
	ne := binary.NativeEndian
	if ne.Uint32(aux)&unix.TP_STATUS_VLAN_VALID == 0 {
		return frame
	}
	return slices.Insert(frame, 12, binary.BigEndian.AppendUint32(nil, uint32(ne.Uint16(aux[18:]))<<16|uint32(ne.Uint16(aux[16:])))...)
}

// untagged returns a frame without its VLAN tags.
func untagged(frame []byte) []byte {
	for len(frame) >= 18 && (frame[12] == 0x81 && frame[13] == 0 || frame[12] == 0x88 && frame[13] == 0xa8) {
		frame = slices.Concat(frame[:12], frame[16:])
	}
	return frame
}

func (w *wiretap) send(t testing.TB, frame []byte) {
	t.Helper()
	_, err := w.file.Write(frame)
	check(t, err)
}

// received waits for a lull, and returns the IP frames that came in since the
// last call, less neighbour discovery and multicast.
func (w *wiretap) received() [][]byte {
	for seen, tries := -1, 0; ; tries++ {
		w.mu.Lock()
		frames := w.frames
		if len(frames) == seen || tries == 20 {
			w.frames = nil
			w.mu.Unlock()
			return slices.DeleteFunc(frames, func(f []byte) bool {
				f = untagged(f)
				discovery := len(f) > 54 && f[12] == 0x86 && f[20] == unix.IPPROTO_ICMPV6 && f[54] >= 133 && f[54] <= 136
				return f[0]&1 != 0 || f[13] == 0x06 || discovery
			})
		}
		seen = len(frames)
		w.mu.Unlock()
		time.Sleep(300 * time.Millisecond)
	}
}
