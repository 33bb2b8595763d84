package firewall

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

var be, ne = binary.BigEndian, binary.NativeEndian

// attributes is a run of netlink attributes. The package decodes them itself
// because google/nftables leaves out the expressions that it does not know.
type attributes []byte

func (a attributes) each(yield func(uint16, attributes) bool) {
	for len(a) >= 4 {
		size := int(ne.Uint16(a))
		if size < 4 || size > len(a) || !yield(ne.Uint16(a[2:])&^(unix.NLA_F_NESTED|unix.NLA_F_NET_BYTEORDER), a[4:size:size]) {
			return
		}
		a = a[min((size+3)&^3, len(a)):]
	}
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
	conn *netlink.Conn
	err  error
}

func dial() *session {
	conn, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	return &session{conn, err}
}

func (s *session) close() {
	if s.conn != nil {
		_ = s.conn.Close()
	}
}

// ask sends a request whose attributes 1, 2 and so on are the names.
func (s *session) ask(kind int, flags netlink.HeaderFlags, family uint8, names ...string) (objects []object) {
	if s.err != nil {
		return nil
	}
	encoder := netlink.NewAttributeEncoder()
	for i, name := range names {
		encoder.String(uint16(i+1), name)
	}
	body, err := encoder.Encode()
	if s.err = err; err != nil {
		return nil
	}
	var messages []netlink.Message
	messages, s.err = s.conn.Execute(netlink.Message{
		Header: netlink.Header{Type: netlink.HeaderType(unix.NFNL_SUBSYS_NFTABLES<<8 | kind), Flags: netlink.Request | flags},
		Data:   append([]byte{family, 0, 0, 0}, body...),
	})
	for _, m := range messages {
		if len(m.Data) > 4 {
			objects = append(objects, object{m.Data[0], m.Data[4:]})
		}
	}
	return objects
}

func (s *session) dump(kind int) []object { return s.ask(kind, netlink.Dump, unix.NFPROTO_UNSPEC) }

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
