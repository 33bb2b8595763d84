package wire_test

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"braid/internal/lab"
	"braid/internal/lab/traffic"
	"braid/packet"
)

// The ports of the gateway soak's traffic, by what the firewall does with it.
const openPort, closedPort, toggledPort, unaskedPort = 9, 23, 5000, 7777

var (
	soakPublic = netip.MustParseAddr("198.18.1.1")
	soakBranch = netip.MustParsePrefix("198.19.0.0/16")
	soakServer = netip.MustParseAddr("198.19.0.2")
)

// soakKind is a kind of traffic that the inside sends.
type soakKind struct {
	port      uint16
	tunnelled bool
}

type soakFlows struct {
	source       *traffic.Source
	out, answers *traffic.Sink
}

// soakWorld is all that is around the gateway, on one thread. It sends from the inside.
// On the uplink it sees every IP packet, is the tunnel's peer, and answers some packets.
type soakWorld struct {
	inside, outside *lab.Endpoint
	flows           map[soakKind]*soakFlows
	// turns has each source as often as its share of the packets.
	turns   []*traffic.Source
	unasked *traffic.Source
	peer    soakPeer
	start   time.Time
	// closedAt is when the rule for toggledPort was in place, or 0 while it may not be.
	closedAt atomic.Int64

	// closing is the longest time after closedAt at which a packet was sent that got through.
	closing time.Duration
	wrongs  map[string]int
	first   []string
}

func newSoakWorld(t *testing.T, line *lab.Line) *soakWorld {
	w := &soakWorld{flows: map[soakKind]*soakFlows{}, wrongs: map[string]int{}, peer: newSoakPeer(t), start: time.Now()}
	for _, k := range []struct {
		soakKind
		flows, share int
	}{
		{soakKind{openPort, false}, 64, 200},
		{soakKind{openPort, true}, 16, 48},
		{soakKind{toggledPort, false}, 4, 2},
		{soakKind{toggledPort, true}, 4, 2},
		{soakKind{closedPort, false}, 4, 1},
		{soakKind{closedPort, true}, 4, 1},
	} {
		pattern := lab.Across(k.flows, 64, 64, 594, 64, 64, 594, 64, 1400, 64, 594, 64)
		if pattern.Dst = netip.AddrPortFrom(lab.Right4, k.port); k.tunnelled {
			pattern.Dst = netip.AddrPortFrom(soakServer, k.port)
		}
		f := &soakFlows{traffic.NewSource(pattern), traffic.NewSink(k.flows, 0, 0), traffic.NewSink(k.flows, 0, 0)}
		w.flows[k.soakKind], w.turns = f, append(w.turns, slices.Repeat([]*traffic.Source{f.source}, k.share)...)
	}
	w.unasked = traffic.NewSource(traffic.Pattern{Src: lab.Right4, Dst: netip.AddrPortFrom(lab.Left4, unaskedPort), Flows: 4, Sizes: []int{64}})
	var err error
	w.inside, err = line.Left.Endpoint("a0")
	check(t, err)
	t.Cleanup(w.inside.Close)
	w.outside, err = line.Right.Endpoint("b0")
	check(t, err)
	t.Cleanup(w.outside.Close)
	return w
}

func (w *soakWorld) wrong(what string, frame []byte) {
	if w.wrongs[what]++; w.wrongs[what] <= 3 {
		w.first = append(w.first, fmt.Sprintf("%s at %v: %x", what, time.Since(w.start), frame[:min(len(frame), 70)]))
	}
}

// run sends for a time, and then waits for the last packets.
func (w *soakWorld) run(ctx context.Context, rate float64, length time.Duration) {
	const burst, linger = 32, 100 * time.Millisecond
	buf, answers, wait := make([]*packet.Packet, 0, 512), make([]*packet.Packet, 0, 1024), w.outside.Waiter()
	for sent, now := 0, time.Duration(0); now < length+linger && ctx.Err() == nil; now = time.Since(w.start) {
		// Time that the sender has lost is not made up for in one flood.
		due := int(rate * min(now, length).Seconds())
		sent = max(sent, due-32*burst)
		batch := buf[:copy(buf[:burst], w.inside.Pool.Take(min(burst, due-sent)))]
		for _, p := range batch {
			w.turns[sent*97%len(w.turns)].Next(p, 256, now)
			sent++
		}
		transmit(w.inside, now, batch)
		received := w.outside.Receive(now, nil, buf[:0])
		for _, p := range received {
			answers = w.onUplink(now, p, answers)
		}
		transmit(w.outside, now, answers)
		answers = answers[:0]
		back := w.inside.Receive(now, nil, buf[:0])
		for _, p := range back {
			w.onInside(now, p.Bytes())
		}
		if w.inside.Pool.Put(back...); len(batch) < burst && len(received) == 0 {
			wait(50 * time.Microsecond)
		}
	}
}

func transmit(e *lab.Endpoint, now time.Duration, batch []*packet.Packet) {
	n := 0
	if len(batch) > 0 {
		n, _ = e.Send(now, batch)
	}
	e.Pool.Put(batch[n:]...)
	done, _ := e.Reap(batch[:0])
	e.Pool.Put(done...)
}

func isIPv4(frame []byte) bool {
	return len(frame) >= traffic.HeaderLen && frame[12] == 8 && frame[13] == 0
}

func soakEnds(ip []byte) (src, dst netip.AddrPort) {
	end := func(i int) netip.AddrPort {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte(ip[12+4*i:])), binary.BigEndian.Uint16(ip[20+2*i:]))
	}
	return end(0), end(1)
}

// onUplink checks a packet, and frees it or adds it to the answers.
func (w *soakWorld) onUplink(now time.Duration, p *packet.Packet, answers []*packet.Packet) []*packet.Packet {
	frame := p.Bytes()
	ip, kind := w.judge(now, frame)
	// One in 15 is answered. As that is odd, all flows have their turn.
	if ip == nil || (binary.LittleEndian.Uint32(ip[28:])+binary.LittleEndian.Uint32(ip[32:]))%15 != 0 {
		w.outside.Pool.Put(p)
		return answers
	}
	swap(frame[:12])
	swap(ip[12:20])
	swap(ip[20:24])
	if kind.tunnelled {
		swap(frame[26:34])
		w.peer.seal(frame[34:])
	}
	if answers = append(answers, p); kind.port == toggledPort {
		for _, q := range w.outside.Pool.Take(1) {
			w.unasked.Next(q, 256, now)
			copy(q.Bytes(), frame[:12])
			answers = append(answers, q)
		}
	}
	return answers
}

func swap(halves []byte) {
	for i, n := 0, len(halves)/2; i < n; i++ {
		halves[i], halves[n+i] = halves[n+i], halves[i]
	}
}

// judge counts a frame on the uplink. It returns its packet, decrypted in place, or nil if it is not one to answer.
func (w *soakWorld) judge(now time.Duration, frame []byte) (ip []byte, kind soakKind) {
	if !isIPv4(frame) {
		return nil, kind
	}
	if ip, kind.tunnelled = frame[14:], frame[23] == unix.IPPROTO_ESP; kind.tunnelled {
		var problem string
		if ip, problem = w.peer.open(frame[34:]); problem != "" {
			w.wrong(problem, frame)
			return nil, kind
		}
	}
	src, dst := soakEnds(ip)
	kind.port = dst.Port()
	flows := w.flows[kind]
	switch {
	case !kind.tunnelled && (soakBranch.Contains(src.Addr()) || soakBranch.Contains(dst.Addr())):
		w.wrong("cleartext of the tunnel", frame)
	case ip[9] != unix.IPPROTO_UDP || flows == nil:
	case kind.port == closedPort:
		w.wrong("past the standing rule", frame)
	case kind.tunnelled && src.Addr() != lab.Left4, !kind.tunnelled && src.Addr() != soakPublic, packet.Sum(ip[:20], 0) != 0xffff:
		w.wrong("wrongly translated", frame)
	default:
		flows.out.Count(now, ip[28:], len(ip))
		if closed := time.Duration(w.closedAt.Load()); kind.port == toggledPort && closed != 0 {
			_, sent := traffic.ReadStamp(ip[28:])
			if w.closing = max(w.closing, sent-closed); sent-closed > time.Second {
				w.wrong("past the new rule", frame)
			}
		}
		return ip, kind
	}
	return nil, kind
}

func (w *soakWorld) onInside(now time.Duration, frame []byte) {
	if !isIPv4(frame) || frame[23] != unix.IPPROTO_UDP {
		return
	}
	src, dst := soakEnds(frame[14:])
	flow, _ := traffic.ReadStamp(frame[traffic.HeaderLen:])
	switch flows := w.flows[soakKind{src.Port(), src.Addr() == soakServer}]; {
	case flows == nil:
		w.wrong("let in unasked", frame)
	case dst != flows.source.Source(int(flow)):
		w.wrong("answer wrongly translated", frame)
	default:
		flows.answers.Count(now, frame[traffic.HeaderLen:], len(frame))
	}
}

// soakPeer is the far end of a tunnel, after RFC 4106 and with Go's own AES-GCM.
// Of each pair, the first is for the packets that the gateway sends.
type soakPeer struct {
	ciphers [2]cipher.AEAD
	nonces  [2][12]byte
	numbers [2]uint32
}

const soakSPI = 0x100

func newSoakPeer(t *testing.T) (p soakPeer) {
	for i, text := range siteKeys {
		key, err := hex.DecodeString(text)
		check(t, err)
		copy(p.nonces[i][:], key[len(key)-4:])
		block, err := aes.NewCipher(key[:len(key)-4])
		check(t, err)
		p.ciphers[i], err = cipher.NewGCM(block)
		check(t, err)
	}
	return p
}

func (p *soakPeer) open(esp []byte) (ip []byte, problem string) {
	copy(p.nonces[0][4:], esp[8:])
	ip, err := p.ciphers[0].Open(esp[16:16], p.nonces[0][:], esp[16:], esp[:8])
	number := binary.BigEndian.Uint32(esp[4:])
	switch {
	case err != nil:
		return nil, "not authentic"
	case number <= p.numbers[0]:
		return nil, "ESP number out of order"
	}
	p.numbers[0] = number
	return ip, ""
}

// seal encrypts again, in place, a packet that was opened.
func (p *soakPeer) seal(esp []byte) {
	p.numbers[1]++
	binary.BigEndian.PutUint64(esp, (soakSPI+1)<<32|uint64(p.numbers[1]))
	binary.BigEndian.PutUint64(esp[8:], uint64(p.numbers[1]))
	copy(p.nonces[1][4:], esp[8:])
	p.ciphers[1].Seal(esp[16:16], p.nonces[1][:], esp[16:len(esp)-16], esp[:8])
}
