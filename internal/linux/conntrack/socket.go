package conntrack

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"braid/internal/stage/track"
)

// batchSize is how many entries are asked for at once. Their answers fit the
// receive buffer that a socket has by default.
const batchSize = 32

// socket speaks ctnetlink in batches and parses in place. The libraries make one
// request at a time, and cannot ask for an echo.
type socket struct {
	fd       int
	port     uint32
	sequence uint32
	out      requests
	in       []byte
}

func openSocket(buffer int) (*socket, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_NETFILTER)
	if err != nil {
		return nil, fmt.Errorf("open a netfilter socket: %w", err)
	}
	s := &socket{fd: fd, in: make([]byte, 16<<10)}
	// A smaller buffer only means more lost events.
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, buffer) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, buffer)
	}
	var address unix.Sockaddr
	if err = unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}); err == nil {
		address, err = unix.Getsockname(fd)
	}
	if err != nil {
		s.close()
		return nil, fmt.Errorf("bind a netfilter socket: %w", err)
	}
	s.port = address.(*unix.SockaddrNetlink).Pid
	return s, nil
}

func (s *socket) close() {
	if s != nil {
		_ = unix.Close(s.fd)
	}
}

// receive returns the next message; ctnetlink sends one to a datagram. EAGAIN
// means that there is none, and ENOBUFS that some were lost.
func (s *socket) receive() (kind uint16, message []byte, err error) {
	n, err := unix.Read(s.fd, s.in)
	if err != nil {
		return 0, nil, err
	}
	if n < headerSize || int(ne.Uint32(s.in)) > n {
		return 0, nil, unix.ENOBUFS
	}
	return ne.Uint16(s.in[4:]), s.in[:ne.Uint32(s.in)], nil
}

// query reads an entry, after making a change to it if there is one.
type query struct {
	tuple  track.Tuple
	change change

	entry entry
	found bool
	// echoed and refused say what came of the change.
	echoed, refused bool
}

// exchange answers up to batchSize queries. The kernel has queued every answer
// by the time that the write returns.
func (s *socket) exchange(queries []*query) error {
	if len(queries) == 0 {
		return nil
	}
	// A change has the sequence number 0, as its echo will.
	if s.sequence += batchSize; s.sequence == 0 {
		s.sequence = batchSize
	}
	s.out = s.out[:0]
	for i, q := range queries {
		if q.found, q.echoed, q.refused = false, false, false; q.change != (change{}) {
			s.out.message(messageNew, 0, q.tuple, q.change)
		}
		s.out.message(messageGet, s.sequence+uint32(i), q.tuple, change{})
	}
	if _, err := unix.Write(s.fd, s.out); err != nil {
		return fmt.Errorf("ask conntrack: %w", err)
	}
	var failure error
	for next := 0; next < len(queries); {
		kind, message, err := s.receive()
		if err != nil {
			for !errors.Is(err, unix.EAGAIN) && (err == nil || errors.Is(err, unix.ENOBUFS)) {
				_, _, err = s.receive()
			}
			return errors.New("conntrack's answers were lost")
		}
		switch q, sequence := queries[next], ne.Uint32(message[8:]); {
		case sequence == 0:
			q.echoed, q.refused = kind == messageNew, kind != messageNew
		case sequence != s.sequence+uint32(next):
		case kind == messageNew:
			q.entry.parse(message)
			q.found = true
			next++
		default:
			if errno := unix.Errno(-int32(ne.Uint32(message[unix.NLMSG_HDRLEN:]))); errno != unix.ENOENT {
				failure = fmt.Errorf("read a conntrack entry, which takes CAP_NET_ADMIN and the module nf_conntrack_netlink: %w", errno)
			}
			next++
		}
	}
	return failure
}
