// Package nlsock reads netlink messages in place. The libraries build a structure for
// each, and skip the kinds and attributes that they do not know. That rules them out
// for a full Internet table, and wherever braid must know that it has understood everything.
package nlsock

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

var ne = binary.NativeEndian

// ErrInterrupted means that the table changed under a dump, which may then
// have left entries out.
var ErrInterrupted = errors.New("the dump was interrupted")

// Socket is for one goroutine at a time, but any may close its File or set a deadline on it.
type Socket struct {
	File *os.File
	raw  syscall.RawConn
	buf  []byte
}

// Message is good until the socket is read again.
type Message struct {
	Kind, Flags uint16
	Body        []byte
}

// Open subscribes to the groups, with a receive buffer of the given size.
func Open(protocol, buffer int, groups ...int) (*Socket, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return nil, fmt.Errorf("open a netlink socket: %w", err)
	}
	s := &Socket{File: os.NewFile(uintptr(fd), "netlink"), buf: make([]byte, 64<<10)}
	err = unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK})
	for _, group := range groups {
		err = errors.Join(err, unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_ADD_MEMBERSHIP, group))
	}
	// A smaller buffer only means more resyncs.
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, buffer) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, buffer)
	}
	if err == nil {
		s.raw, err = s.File.SyscallConn()
	}
	if err != nil {
		s.Close()
		return nil, fmt.Errorf("subscribe to netlink: %w", err)
	}
	return s, nil
}

// Close also ends a wait.
func (s *Socket) Close() { _ = s.File.Close() }

// Wait returns when there is something to receive, and an error once the socket is closed.
// It takes nothing, so it may run beside Receive without wait.
func (s *Socket) Wait() error {
	return s.raw.Read(func(fd uintptr) bool {
		ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
		return ready != 0
	})
}

// Receive passes the messages of one datagram to f. Without wait it returns
// EAGAIN if there is none. ENOBUFS means that messages were lost.
func (s *Socket) Receive(wait bool, f func(Message)) error {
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
		f(Message{Kind: ne.Uint16(b[4:]), Flags: ne.Uint16(b[6:]), Body: b[unix.NLMSG_HDRLEN:size]})
		b = b[min(Align(size), len(b)):]
	}
	return nil
}

// Discard throws away what is queued, which a dump is about to replace.
func (s *Socket) Discard() {
	for {
		if err := s.Receive(false, func(Message) {}); err != nil && !errors.Is(err, unix.ENOBUFS) {
			return
		}
	}
}

// Ask sends a request and passes the answers to f. Its flags must have NLM_F_DUMP or NLM_F_ACK.
func (s *Socket) Ask(request Message, f func(Message)) error {
	b := ne.AppendUint32(make([]byte, 0, unix.NLMSG_HDRLEN+len(request.Body)), uint32(unix.NLMSG_HDRLEN+len(request.Body)))
	b = ne.AppendUint64(ne.AppendUint16(ne.AppendUint16(b, request.Kind), unix.NLM_F_REQUEST|request.Flags), 0)
	if _, err := s.File.Write(append(b, request.Body...)); err != nil {
		return err
	}
	var result error
	for done := false; !done; {
		if err := s.Receive(true, func(m Message) {
			if m.Flags&unix.NLM_F_DUMP_INTR != 0 {
				result = ErrInterrupted
			}
			if done = m.Kind == unix.NLMSG_DONE || m.Kind == unix.NLMSG_ERROR; !done {
				f(m)
			} else if len(m.Body) >= 4 && ne.Uint32(m.Body) != 0 {
				result = unix.Errno(-int32(ne.Uint32(m.Body)))
			}
		}); err != nil {
			s.Discard()
			return err
		}
	}
	return result
}

// Align returns the room that n bytes take in a message.
func Align(n int) int { return (n + 3) &^ 3 }

// Attributes is a run of them.
type Attributes []byte

// Each yields the type and the value of each attribute.
func (a Attributes) Each(yield func(uint16, []byte) bool) {
	for len(a) >= 4 {
		size := int(ne.Uint16(a))
		if size < 4 || size > len(a) || !yield(ne.Uint16(a[2:])&^(unix.NLA_F_NESTED|unix.NLA_F_NET_BYTEORDER), a[4:size:size]) {
			return
		}
		a = a[min(Align(size), len(a)):]
	}
}

// AppendAttribute adds one to a message's body.
func AppendAttribute(body []byte, kind uint16, value []byte) []byte {
	body = append(ne.AppendUint16(ne.AppendUint16(body, uint16(4+len(value))), kind), value...)
	return append(body, make([]byte, Align(len(value))-len(value))...)
}
