package xfrm

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"braid/internal/linux/nlsock"
)

// kernel makes requests, for one goroutine.
type kernel struct{ *nlsock.Socket }

func dial() (kernel, error) {
	s, err := nlsock.Open(unix.NETLINK_XFRM, 1<<20)
	return kernel{s}, err
}

// tables reads the policies before the associations, which the daemons add in the other order.
func (k kernel) tables() (t tables, err error) {
	err = k.Ask(nlsock.Message{Kind: msgGetPolicy, Flags: unix.NLM_F_DUMP}, func(m nlsock.Message) {
		if p, ok := parsePolicy(m.Body); ok {
			t.policies = append(t.policies, p)
		}
	})
	err = errors.Join(err, k.Ask(nlsock.Message{Kind: msgGetSA, Flags: unix.NLM_F_DUMP}, func(m nlsock.Message) {
		if s, ok := parseSA(m.Body); ok {
			t.sas = append(t.sas, s)
		}
	}))
	var failure error
	if t.blocks, failure = k.defaults(); err != nil || failure != nil {
		return t, fmt.Errorf("read the kernel's IPsec state, which takes CAP_NET_ADMIN: %w", cmp.Or(err, failure))
	}
	// A dump has the newest first.
	slices.Reverse(t.policies)
	arrange(t.policies)
	slices.SortStableFunc(t.sas, func(a, b sa) int { return cmp.Compare(b.added, a.added) })
	return t, nil
}

// defaults waits for the lock that Linux holds from a change until it has announced that.
func (k kernel) defaults() (blocks [dirForward + 1]bool, err error) {
	const block = 1
	err = k.Ask(nlsock.Message{Kind: msgGetDefault, Flags: unix.NLM_F_ACK, Body: make([]byte, 4)}, func(m nlsock.Message) {
		if len(m.Body) >= 3 {
			blocks[dirForward], blocks[dirOut] = m.Body[1] == block, m.Body[2] == block
		}
	})
	return blocks, err
}

// record is what changes in an association as it is used.
type record struct {
	replay replay
	// used is struct xfrm_lifetime_cur: the bytes, the packets and two times.
	used []byte
}

const usedSize = 32

func parseRecord(b []byte) (r record, ok bool) {
	for kind, value := range nlsock.Attributes(b[min(recordIDSize, len(b)):]).Each {
		switch kind {
		case attrReplay, attrReplayESN:
			r.replay = replay{kind, bytes.Clone(value)}
		case attrUsed:
			r.used = bytes.Clone(value)
		}
	}
	return r, r.replay.valid() && len(r.used) == usedSize
}

// count returns the packets or, with 1, the bytes.
func (r *record) count(what int) uint64 { return ne.Uint64(r.used[8-8*what:]) }

func (r *record) add(what int, n uint64) { ne.PutUint64(r.used[8-8*what:], r.count(what)+n) }

func recordID(s *identity) []byte {
	id := make([]byte, recordIDSize)
	ne.PutUint16(id[20:], putAddress(id, s.Dst))
	be.PutUint32(id[16:], s.SPI)
	id[22] = unix.IPPROTO_ESP
	return id
}

func (k kernel) read(s *identity) (r record, err error) {
	ok := false
	err = k.Ask(nlsock.Message{Kind: msgGetRecord, Flags: unix.NLM_F_ACK, Body: recordID(s)}, func(m nlsock.Message) { r, ok = parseRecord(m.Body) })
	if err == nil && !ok {
		err = unix.EBADMSG
	}
	return r, err
}

// write changes the parts of the record that are not nil.
func (k kernel) write(s *identity, r record) error {
	body := recordID(s)
	if r.replay.b != nil {
		body = nlsock.AppendAttribute(body, r.replay.kind, r.replay.b)
	}
	if r.used != nil {
		body = nlsock.AppendAttribute(body, attrUsed, r.used)
	}
	if len(body) == recordIDSize {
		return nil
	}
	return k.Ask(nlsock.Message{Kind: msgNewRecord, Flags: unix.NLM_F_ACK | unix.NLM_F_REPLACE, Body: body}, func(nlsock.Message) {})
}

// askForRekey has Linux tell the daemon that the association's soft lifetime is over.
func (k kernel) askForRekey(s *identity) error {
	body := make([]byte, saSize+8)
	ne.PutUint16(body[212:], putAddress(body[56:], s.Dst))
	be.PutUint32(body[72:], s.SPI)
	body[76] = unix.IPPROTO_ESP
	return k.Ask(nlsock.Message{Kind: msgExpire, Flags: unix.NLM_F_ACK, Body: body}, func(nlsock.Message) {})
}
