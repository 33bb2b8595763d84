package firewall

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"

	"braid/internal/linux/nlsock"

	"golang.org/x/sys/unix"
)

var be, ne = binary.BigEndian, binary.NativeEndian

// headerSize covers the netlink header and netfilter's.
const headerSize = unix.NLMSG_HDRLEN + 4

// attributes is a run of netlink attributes. The package decodes them itself
// because google/nftables leaves out the expressions that it does not know.
type attributes []byte

func (a attributes) each(yield func(uint16, attributes) bool) {
	nlsock.Attributes(a).Each(func(kind uint16, value []byte) bool { return yield(kind, value) })
}

// get returns the value of an attribute, or nil.
func (a attributes) get(kind uint16) attributes {
	for k, value := range a.each {
		if k == kind {
			return value
		}
	}
	return nil
}

func (a attributes) has(kind uint16) bool { return a.get(kind) != nil }

func (a attributes) text(kind uint16) string { return strings.TrimRight(string(a.get(kind)), "\x00") }

// number returns a big-endian value of any width, or 0.
func (a attributes) number(kind uint16) (n int) {
	for _, b := range a.get(kind) {
		n = n<<8 | int(b)
	}
	return n
}

// data returns the bytes of a constant.
func (a attributes) data(kind uint16) []byte { return a.get(kind).get(unix.NFTA_DATA_VALUE) }

// object is a table, chain, rule, set or list of elements.
type object struct {
	family uint8
	attributes
}

// session keeps the first error of a series of requests.
type session struct {
	fd  int
	err error
}

func dial() *session {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_NETFILTER)
	return &session{fd, err}
}

func (s *session) close() { _ = unix.Close(s.fd) }

// ask sends a request whose attributes 1, 2 and so on are the names.
func (s *session) ask(kind, flags uint16, family uint8, names ...string) (objects []object) {
	if s.err != nil {
		return nil
	}
	request := make([]byte, headerSize)
	for i, name := range names {
		request = ne.AppendUint16(ne.AppendUint16(request, uint16(4+len(name)+1)), uint16(i+1))
		request = append(request, padded([]byte(name), (len(name)+4)&^3)...)
	}
	ne.PutUint32(request, uint32(len(request)))
	ne.PutUint16(request[4:], unix.NFNL_SUBSYS_NFTABLES<<8|kind)
	ne.PutUint16(request[6:], unix.NLM_F_REQUEST|flags)
	request[unix.NLMSG_HDRLEN] = family
	_, s.err = unix.Write(s.fd, request)
	// The kernel walks a set from its start for every datagram, so large ones matter.
	buf := make([]byte, 64<<10)
	for s.err == nil {
		var n int
		if n, s.err = unix.Read(s.fd, buf); s.err != nil {
			break
		}
		for b := bytes.Clone(buf[:n]); len(b) >= headerSize; {
			size := int(ne.Uint32(b))
			if size < headerSize || size > len(b) {
				s.err = unix.EMSGSIZE
				return nil
			}
			if kind := ne.Uint16(b[4:]); kind == unix.NLMSG_DONE || kind == unix.NLMSG_ERROR {
				if code := int32(ne.Uint32(b[unix.NLMSG_HDRLEN:])); code < 0 {
					s.err = unix.Errno(-code)
				}
				return objects
			}
			objects = append(objects, object{b[unix.NLMSG_HDRLEN], b[headerSize:size]})
			b = b[min((size+3)&^3, len(b)):]
		}
		if flags&unix.NLM_F_DUMP == 0 {
			break
		}
	}
	return objects
}

func (s *session) dump(kind uint16) []object {
	return s.ask(kind, unix.NLM_F_DUMP, unix.NFPROTO_UNSPEC)
}

func (s *session) generation() int {
	for _, o := range s.ask(unix.NFT_MSG_GETGEN, 0, unix.NFPROTO_UNSPEC) {
		return o.number(unix.NFTA_GEN_ID)
	}
	return 0
}

// Read returns the ruleset of the caller's network namespace.
func Read() (*Ruleset, error) {
	s := dial()
	defer s.close()
	for range 5 {
		before := s.generation()
		if errors.Is(s.err, unix.EINVAL) || errors.Is(s.err, unix.EPROTONOSUPPORT) {
			return &Ruleset{}, nil // a kernel without nftables
		}
		r := s.ruleset()
		if errors.Is(s.err, unix.ENOENT) {
			s.err = nil // a set has just been deleted
			continue
		}
		if after := s.generation(); s.err != nil {
			return nil, fmt.Errorf("read the nftables ruleset, which takes CAP_NET_ADMIN: %w", s.err)
		} else if after == before {
			return r, nil
		}
	}
	return nil, errors.New("the nftables ruleset keeps changing while it is read")
}

// Watch tells when the ruleset may have changed. Open it before calling Read.
type Watch struct{ fd int }

// NewWatch subscribes to nftables' events.
func NewWatch() (*Watch, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_NETFILTER)
	if err == nil {
		if err = unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: 1 << (unix.NFNLGRP_NFTABLES - 1)}); err == nil {
			return &Watch{fd}, nil
		}
		_ = unix.Close(fd)
	}
	return nil, fmt.Errorf("subscribe to nftables' events, which takes CAP_NET_ADMIN: %w", err)
}

// FD returns a descriptor that is readable while Changed would return true.
func (w *Watch) FD() int { return w.fd }

// Changed reports whether an event has come, or been lost, since the last call.
func (w *Watch) Changed() (changed bool) {
	var b [1]byte
	for {
		_, err := unix.Read(w.fd, b[:])
		if err != nil && !errors.Is(err, unix.ENOBUFS) {
			return changed
		}
		changed = true
	}
}

// Close ends the subscription.
func (w *Watch) Close() { _ = unix.Close(w.fd) }

// Orphaned reports whether a table has vanished with the process that owned it,
// which sends no event.
func (r *Ruleset) Orphaned() bool {
	if r.owned == 0 {
		return false
	}
	s := dial()
	defer s.close()
	owned := 0
	for _, table := range s.dump(unix.NFT_MSG_GETTABLE) {
		if table.number(unix.NFTA_TABLE_FLAGS)&tableOwned != 0 {
			owned++
		}
	}
	return owned != r.owned
}
