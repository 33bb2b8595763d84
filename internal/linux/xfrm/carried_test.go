package xfrm

import (
	"bytes"
	"math"
	"net/netip"
	"testing"

	"pgregory.net/rapid"

	"braid/internal/base/trail"
	"braid/internal/lab/frames"
	"braid/internal/stage/esp"
	"braid/packet"
)

// fakeLinux keeps one association's record.
type fakeLinux struct {
	record
	t      rapid.TB
	rekeys int
}

func (l *fakeLinux) read(*identity) (record, error) {
	return record{replay{l.replay.kind, bytes.Clone(l.replay.b)}, bytes.Clone(l.used)}, nil
}

func (l *fakeLinux) write(_ *identity, r record) error {
	if r.replay.b != nil {
		if r.replay.number() < l.replay.number() || r.replay.top() < l.replay.top() {
			l.t.Fatalf("Linux's numbers go back from %x to %x", l.replay.b, r.replay.b)
		}
		l.replay = r.replay
	}
	if r.used != nil {
		l.used = r.used
	}
	return nil
}

func (l *fakeLinux) askForRekey(*identity) error {
	l.rekeys++
	return nil
}

// outbound returns an association that has started from a number, and what puts a packet into it.
func outbound(t rapid.TB, esn bool, from uint64, limits [2][2]uint64) (*carried, *fakeLinux, chan struct{}, func() *packet.Packet) {
	linux := &fakeLinux{t: t, record: record{replay{attrReplayESN, make([]byte, replayESNSize+4)}, make([]byte, usedSize)}}
	linux.replay.setNumber(from)
	wake, slots := make(chan struct{}, 1), new(esp.Slots)
	a := esp.Association{Local: netip.MustParseAddr("198.18.2.2"), Remote: netip.MustParseAddr("198.18.3.2"), SPI: 256, ESN: esn}
	shared, err := esp.NewShared(a, esp.NewKey(bytes.Repeat([]byte{7}, 20)), true, from, wake)
	c := &carried{Shared: shared, limits: limits}
	if slots[1].Store(shared); err != nil || c.start(linux) != nil {
		t.Fatal("the association does not start: ", err)
	}
	stage, batch := &esp.SharedEncrypter{Slots: slots}, []*packet.Packet{frames.Packet(frames.Spec{Src: "198.18.0.2:1", Dst: "198.18.1.2:1", Payload: make([]byte, 72)}.Bytes())}
	return c, linux, wake, func() *packet.Packet {
		batch[0].Trail = trail.Trail{To: 1}
		stage.Before(batch)
		return batch[0]
	}
}

var noLimits = [2][2]uint64{{unlimited, unlimited}, {unlimited, unlimited}}

// Whenever braid is killed, Linux's next number must be one that the peer has not seen.
func TestLinuxsCounterStaysAhead(t *testing.T) {
	for _, from := range []uint64{0, math.MaxUint32 - 5e6} {
		for _, esn := range []bool{false, true} {
			c, linux, wake, send := outbound(t, esn, from, noLimits)
			for n := from + 1; n < from+7e6; n++ {
				p := send()
				if !esn && n > math.MaxUint32 {
					if p.Verdict == packet.Forward {
						t.Fatalf("number %#x was sent without ESN", p.Scratch)
					}
					break
				}
				if p.Verdict != packet.Forward || p.Scratch != n || n > linux.replay.number() {
					t.Fatalf("packet %#x is %v with number %#x, and Linux is at %#x", n, p.Verdict, p.Scratch, linux.replay.number())
				}
				// The follower is slow to wake.
				if n%(1<<20) == 0 && len(wake) > 0 {
					<-wake
					_ = c.tend(linux, sometime)
				}
			}
			if want := from > 0 && !esn; (linux.rekeys == 1) != want || linux.rekeys > 1 {
				t.Errorf("from %#x with ESN %v, a rekey was asked for %d times", from, esn, linux.rekeys)
			}
		}
	}
}

func TestCountsAndLifetimes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		limits, what := noLimits, rapid.IntRange(0, 1).Draw(t, "packets or bytes")
		each := []uint64{1, 100}[what]
		limits[what][0] = rapid.Uint64Range(1, 300*each).Draw(t, "limit")
		c, linux, wake, send := outbound(t, false, 0, limits)
		for sent := uint64(1); sent <= 300; sent++ {
			if send(); len(wake) > 0 {
				<-wake
				_ = c.tend(linux, sometime)
			} else if rapid.IntRange(0, 20).Draw(t, "tick") == 0 {
				_ = c.tend(linux, eachTick)
			}
			// Linux checks a lifetime only when it sees a packet.
			if reached := sent*each >= limits[what][0]; c.Sample.Load() != reached || reached && linux.count(what) < limits[what][0] {
				t.Fatalf("after %d packets, Linux counts %d and a sample is due: %v", sent, linux.count(what), c.Sample.Load())
			}
		}
		if _ = c.tend(linux, finally); linux.count(0) != 300 || linux.count(1) != 30000 {
			t.Fatalf("Linux counts %d packets and %d bytes", linux.count(0), linux.count(1))
		}
	})
}

func TestBraidMovesPastAPacketThatEscaped(t *testing.T) {
	c, linux, _, send := outbound(t, false, 0, noLimits)
	escaped := linux.replay.number() + 1
	linux.replay.setNumber(escaped)
	for range 2 {
		_ = c.tend(linux, eachSecond)
	}
	first := send().Scratch
	for range 3 {
		_ = c.tend(linux, eachSecond)
	}
	if p := send(); first != escaped+1 || p.Verdict != packet.Forward || p.Scratch != first+1 || linux.replay.number() < first+1<<20 {
		t.Errorf("after %#x, braid sends %#x and %#x (%v), and Linux is at %#x", escaped, first, p.Scratch, p.Verdict, linux.replay.number())
	}
}
