package mirror

import (
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

var (
	ne = binary.NativeEndian
	be = binary.BigEndian
)

// errInterrupted means that the table changed under a dump, which may then
// have left entries out.
var errInterrupted = errors.New("the dump was interrupted")

// socket reads rtnetlink messages in place. The netlink library builds a
// structure for each route and skips nexthop objects, which rules it out for a
// full Internet table and for FRR.
type socket struct {
	file *os.File
	raw  syscall.RawConn
	buf  []byte
}

type message struct {
	kind, flags uint16
	body        []byte
}

// openSocket subscribes to the groups, with a receive buffer of the given size.
func openSocket(buffer int, groups ...int) (*socket, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open a netlink socket: %w", err)
	}
	s := &socket{file: os.NewFile(uintptr(fd), "netlink"), buf: make([]byte, 64<<10)}
	err = unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK})
	for _, group := range groups {
		err = errors.Join(err, unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_ADD_MEMBERSHIP, group))
	}
	// A smaller buffer only means more resyncs.
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, buffer) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, buffer)
	}
	if err == nil {
		s.raw, err = s.file.SyscallConn()
	}
	if err != nil {
		s.close()
		return nil, fmt.Errorf("subscribe to netlink: %w", err)
	}
	return s, nil
}

func (s *socket) close() { _ = s.file.Close() }

// receive passes the messages of one datagram to f. Without wait it returns
// EAGAIN if there is none. ENOBUFS means that messages were lost.
func (s *socket) receive(wait bool, f func(message)) error {
	var n int
	var readErr error
	read := func(fd uintptr) bool {
		n, readErr = unix.Read(int(fd), s.buf)
		return !errors.Is(readErr, unix.EAGAIN)
	}
	var err error
	if wait {
		err = s.raw.Read(read)
	} else {
		err = s.raw.Control(func(fd uintptr) { read(fd) }) // which no deadline cuts short
	}
	if err != nil {
		return err
	}
	if readErr != nil {
		return readErr
	}
	for b := s.buf[:n]; len(b) >= unix.NLMSG_HDRLEN; {
		size := int(ne.Uint32(b))
		if size < unix.NLMSG_HDRLEN || size > len(b) {
			return unix.ENOBUFS // cut short, and so as good as lost
		}
		f(message{kind: ne.Uint16(b[4:]), flags: ne.Uint16(b[6:]), body: b[unix.NLMSG_HDRLEN:size]})
		b = b[min(align(size), len(b)):]
	}
	return nil
}

// discard throws away what is queued, which a dump is about to replace.
func (s *socket) discard() {
	for {
		if err := s.receive(false, func(message) {}); err != nil && !errors.Is(err, unix.ENOBUFS) {
			return
		}
	}
}

// dump passes every object of a kind to f. header is the size of the request's
// fixed part, which starts with the family.
func dump(kind uint16, family uint8, header int, f func(message)) error {
	s, err := openSocket(1 << 20)
	if err != nil {
		return err
	}
	defer s.close()
	request := make([]byte, unix.NLMSG_HDRLEN+header)
	ne.PutUint32(request, uint32(len(request)))
	ne.PutUint16(request[4:], kind)
	ne.PutUint16(request[6:], unix.NLM_F_REQUEST|unix.NLM_F_DUMP)
	request[unix.NLMSG_HDRLEN] = family
	if _, err := s.file.Write(request); err != nil {
		return err
	}
	var result error
	for done := false; !done; {
		if err := s.receive(true, func(m message) {
			if m.flags&unix.NLM_F_DUMP_INTR != 0 {
				result = errInterrupted
			}
			if done = m.kind == unix.NLMSG_DONE || m.kind == unix.NLMSG_ERROR; !done {
				f(m)
			} else if len(m.body) >= 4 && ne.Uint32(m.body) != 0 {
				result = unix.Errno(-int32(ne.Uint32(m.body)))
			}
		}); err != nil {
			return err
		}
	}
	return result
}

func align(n int) int { return (n + 3) &^ 3 }

// attributes yields the type and the value of each attribute in b.
func attributes(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(b) >= 4 {
			size := int(ne.Uint16(b))
			if size < 4 || size > len(b) || !yield(ne.Uint16(b[2:])&^unix.NLA_F_NESTED, b[4:size]) {
				return
			}
			b = b[min(align(size), len(b)):]
		}
	}
}

func u32(value []byte) uint32 {
	if len(value) < 4 {
		return 0
	}
	return ne.Uint32(value)
}
