package inet

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"time"

	"braid/internal/lab/frames"
	"braid/packet"
)

var samples = [][]byte{
	frames.Spec{Src: "198.18.0.2:1", Dst: "198.18.1.2:2", Payload: make([]byte, 900)}.Bytes(),
	frames.Spec{Src: "[2001:db8::2]:1", Dst: "[2001:db8:1::2]:2", Payload: make([]byte, 1401), TCP: true}.Bytes(),
}

var reporters = map[uint8]netip.Addr{4: netip.MustParseAddr("198.18.9.1"), 6: netip.MustParseAddr("2001:db8:9::1")}

// wellFormed checks an error from its bytes alone.
func wellFormed(t *testing.T, frame []byte, from, to netip.Addr) {
	t.Helper()
	p, pseudo := frames.Packet(frame), uint16(0)
	if p.Verdict != packet.Forward || !p.Validate() || p.Len() != len(frame) || p.Src() != from || p.Dst() != to {
		t.Fatalf("a wrong header: %x", frame)
	}
	if p.Version() == 6 {
		pseudo = p.PseudoSum()
	}
	if _, _, ok := QuoteOf(p); !ok || packet.Sum(p.Transport(), pseudo) != 0xffff {
		t.Fatalf("a wrong message: %x", frame)
	}
}

func FuzzErrors(f *testing.F) {
	for _, frame := range samples {
		p := frames.Packet(frame)
		new(Reporter).Report(p, TimeExceeded, 0, netip.Addr{})
		f.Add(frame)
		f.Add(p.Bytes())
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		p := frames.Packet(frame)
		if p.Verdict == packet.Forward && p.Version() == 4 {
			Resum(p.Network())
		}
		if p.Verdict != packet.Forward || !p.Validate() {
			return
		}
		src, dst, from, original := p.Src(), p.Dst(), reporters[uint8(p.Version())], slices.Clone(p.Network())
		_, _, isError := QuoteOf(p)
		reported := new(Reporter).Report(p, TooBig, 1300, from)
		switch {
		case isError && reported:
			t.Fatal("an error about an error")
		case isError:
			message := slices.Clone(p.Transport()[4:])
			Readdress(p, from)
			if wellFormed(t, p.Bytes(), from, dst); !bytes.Equal(p.Transport()[4:], message) {
				t.Fatal("the message has changed")
			}
		case reported:
			wellFormed(t, p.Bytes(), from, src)
			quotedSrc, quotedDst, _ := QuoteOf(p)
			if quotedSrc != src || quotedDst != dst || !bytes.HasPrefix(original, p.Transport()[ICMPLen:]) || len(p.Network()) > 1280 || from.Is4() && len(p.Network()) > 576 {
				t.Fatalf("a wrong quote: %x", p.Bytes())
			}
		case !bytes.Equal(p.Network(), original):
			t.Fatal("a packet that gets no error has changed")
		}
	})
}

func TestErrorsAreLimited(t *testing.T) {
	var r Reporter
	sent, start := 0, time.Now()
	for range 2000 {
		if r.Report(frames.Packet(samples[0]), NoHost, 0, netip.Addr{}) {
			sent++
		}
	}
	if most := errorBurst + 2 + int(time.Since(start)/errorInterval); sent < errorBurst || sent > most {
		t.Errorf("%d errors, of at most %d", sent, most)
	}
}
