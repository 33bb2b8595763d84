package esp

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"braid/internal/lab/frames"
	"braid/internal/stage/inet"
	"braid/packet"
)

// whole returns a frame with n bytes after its IP header.
func whole(v6 bool, n int) []byte {
	spec := frames.Spec{Src: "198.18.0.2:1", Dst: "198.18.1.2:2", Payload: make([]byte, n-inet.UDPLen)}
	if v6 {
		spec.Src, spec.Dst = "[2001:db8::2]:1", "[2001:db8:1::2]:2"
	}
	for i := range spec.Payload {
		spec.Payload[i] = byte(i % 251)
	}
	return spec.Bytes()
}

// cut returns the fragment that has a frame's data from one offset to another. A whole
// frame's identification is 7.
func cut(frame []byte, id, from, to int) *packet.Packet {
	p := frames.Packet(frame)
	data, more := p.Transport(), uint16(0)
	if to < len(data) {
		more = 1
	}
	f := slices.Clone(frame[:len(frame)-len(data)])
	if p.Version() == 6 {
		be.PutUint16(f[18:], uint16(fragmentHeaderLen+to-from))
		f = be.AppendUint32(be.AppendUint16(append(f, f[20], 0), uint16(from)|more), uint32(id))
		f[20] = inet.Fragment
	} else {
		be.PutUint16(f[16:], uint16(ipv4Len+to-from))
		be.PutUint32(f[18:], uint32(id)<<16|uint32(more)<<13|uint32(from/8))
		inet.Resum(f[14:])
	}
	return frames.Packet(append(f, data[from:to]...))
}

func TestFragmentsInAnyOrderGiveTheFrame(t *testing.T) {
	r := NewReassembler()
	rapid.Check(t, func(t *rapid.T) {
		n := rapid.IntRange(17, MaxReassembled-54).Draw(t, "bytes")
		frame := whole(rapid.Bool().Draw(t, "v6"), n)
		var pieces []*packet.Packet
		for from := 0; from < n; {
			to := min(from+8*rapid.IntRange(1, min(n/8-1, 200)).Draw(t, "blocks"), n)
			pieces, from = append(pieces, cut(frame, 7, from, to)), to
		}
		for i, p := range rapid.Permutation(pieces).Draw(t, "order") {
			got, verdict := r.Add(0, p)
			if last := i+1 == len(pieces); last && (verdict != packet.Forward || !bytes.Equal(got, frame)) || !last && verdict != FragmentHeld {
				t.Fatalf("piece %d of %d: %v", i+1, len(pieces), verdict)
			}
		}
	})
}

func TestBadFragmentsAreRefused(t *testing.T) {
	type step struct {
		p    *packet.Packet
		at   time.Duration
		want packet.Verdict
	}
	for _, v6 := range []bool{false, true} {
		f, long := whole(v6, 64), whole(v6, 13000)
		first, last := cut(f, 7, 0, 32), cut(f, 7, 32, 64)
		marked := cut(f, 7, 32, 64)
		if ip := marked.Network(); v6 {
			ip[1] |= congested << 4
		} else {
			ip[1] |= congested
			inet.Resum(ip)
		}
		for name, steps := range map[string][]step{
			"overlap":       {{first, 0, FragmentHeld}, {cut(f, 7, 24, 40), 0, dropFragmentOverlap}, {last, 0, FragmentHeld}},
			"duplicate":     {{first, 0, FragmentHeld}, {first, 0, dropFragmentOverlap}, {last, 0, packet.Forward}},
			"past the end":  {{last, 0, FragmentHeld}, {cut(long, 7, 64, 72), 0, dropFragmentOverlap}},
			"an early end":  {{cut(long, 7, 64, 72), 0, FragmentHeld}, {last, 0, dropFragmentOverlap}},
			"odd length":    {{cut(f, 7, 0, 31), 0, dropFragmentMalformed}},
			"empty":         {{cut(f, 7, 8, 8), 0, dropFragmentMalformed}},
			"too long":      {{cut(long, 7, 11960, 11968), 0, dropFragmentTooBig}},
			"too late":      {{first, 0, FragmentHeld}, {last, time.Second, FragmentHeld}},
			"another's":     {{first, 0, FragmentHeld}, {cut(f, 8, 32, 64), 0, FragmentHeld}},
			"a mark on one": {{first, 0, FragmentHeld}, {marked, 0, dropCongested}},
		} {
			r := NewReassembler()
			for i, s := range steps {
				if _, got := r.Add(s.at, s.p); got != s.want {
					t.Errorf("%s, IPv6 %v, step %d: got %v, want %v", name, v6, i, got, s.want)
				}
			}
		}
	}
}

func TestAFloodOfFragmentsAllocatesNothingAndBlocksNothing(t *testing.T) {
	r, frame := NewReassembler(), whole(true, 64)
	stray, first, last, now := cut(frame, 0, 0, 32), cut(frame, 7, 0, 32), cut(frame, 7, 32, 64), time.Duration(0)
	if n := testing.AllocsPerRun(5000, func() {
		now += 3
		r.Add(now, first)
		be.PutUint32(stray.Network()[ipv6Len+4:], uint32(100+now))
		r.Add(now+1, stray)
		if got, _ := r.Add(now+2, last); !bytes.Equal(got, frame) {
			t.Fatal("a datagram was lost")
		}
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func FuzzReassembly(f *testing.F) {
	for _, v6 := range []bool{false, true} {
		frame := whole(v6, 60)
		f.Add(cut(frame, 7, 0, 16).Bytes(), cut(frame, 7, 32, 60).Bytes(), cut(frame, 7, 16, 32).Bytes())
	}
	r, now := NewReassembler(), time.Duration(0)
	f.Fuzz(func(t *testing.T, a, b, c []byte) {
		now += reassemblyLasts
		given := 0
		for _, fragment := range [][]byte{a, b, c} {
			p := frames.Packet(fragment)
			if p.Verdict != packet.Forward {
				continue
			}
			if given += len(fragment); p.Version() == 4 {
				inet.Resum(p.Network())
			}
			frame, verdict := r.Add(now, p)
			if verdict != packet.Forward {
				continue
			}
			if q := frames.Packet(frame); q.Verdict != packet.Forward || !q.Validate() || q.Len() != len(frame) || len(frame) > min(given, MaxReassembled) || q.Version() == 4 && q.IsFragment() {
				t.Fatalf("%x came out", frame)
			}
		}
	})
}
