package esp

import (
	"bytes"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"braid/internal/lab/frames"
	"braid/packet"
)

func TestARestoredFolderRepeatsNoNonce(t *testing.T) {
	dir, backup, ivs := t.TempDir(), t.TempDir(), map[uint64]bool{}
	check(t, tryOpen(dir, loop(false)))
	check(t, os.CopyFS(backup, os.DirFS(dir)))
	for range 3 {
		e := open(t, dir, loop(false))
		older := e.store.find(outName(loop(false))).IVOffset
		for seq := range uint64(5) {
			esp := e.seal().Transport()
			if iv := be.Uint64(esp[8:]); ivs[iv] || be.Uint32(esp[4:]) != uint32(seq+1) || iv == older+seq+1 {
				t.Fatalf("%x repeats an IV, or has one that an older release would use", esp[:16])
			}
			ivs[be.Uint64(esp[8:])] = true
		}
		check(t, e.Close(true))
		check(t, os.RemoveAll(dir))
		check(t, os.CopyFS(dir, os.DirFS(backup)))
	}
}

func TestAMissingStateFileIsReported(t *testing.T) {
	dir := t.TempDir()
	remove := func() { check(t, os.Remove(filepath.Join(dir, stateName))) }
	run := func(during func()) string {
		var log bytes.Buffer
		k := NewKeyring(dir, true, slog.New(slog.NewTextHandler(&log, nil)))
		check(t, k.Open([]*Tunnel{loop(false)}))
		during()
		check(t, k.Close(false))
		return log.String()
	}
	if log := run(func() {}); !strings.Contains(log, "only at the first start") {
		t.Errorf("the first start: %q", log)
	}
	if log := run(func() {}); log != "" {
		t.Errorf("the second start: %q", log)
	}
	if log := run(remove); !strings.Contains(log, "writes it again") || stored(t, dir, outName(loop(false))) != 3*reserveAhead {
		t.Errorf("removed while in use: %q", log)
	}
	remove()
	if log := run(func() {}); !strings.Contains(log, "has gone missing; sequence numbers start at 1") {
		t.Errorf("removed between two starts: %q", log)
	}
}

func (e rig) skipTo(last uint64) {
	s := e.Encrypter.senders[0].sequence
	s.wanted.Store(math.MaxUint64)
	s.reserved.Store(math.MaxUint64)
	s.last = word(last)
}

func TestAReceiverCatchesUp(t *testing.T) {
	for missed, within := range map[uint64]int{1<<31 + 9: 9, 1 << 32: 9, 1<<32 + 1<<30: 9, 3<<32 - 5: 13, 40 << 32: 64, 4000 << 32: 5500} {
		e := open(t, t.TempDir(), loop(true))
		e.crash()
		e.skipTo(5 << 30)
		e.Decrypter.receivers[0].window = newWindow(5 << 30)
		old := e.seal().Bytes()
		e.unseal(old)
		e.skipTo(5<<30 + missed)
		lost := 0
		for ; lost <= within && e.unseal(e.seal().Bytes()).Verdict != packet.Forward; lost++ {
		}
		if p := e.unseal(e.seal().Bytes()); lost > within || p.Verdict != packet.Forward || !bytes.Equal(p.Bytes(), cleartext) {
			t.Errorf("after %d missed packets, %d more were lost, and then: %v", missed, lost, p.Verdict)
		}
		for range 40 {
			if e.unseal(old).Verdict == packet.Forward {
				t.Fatal("an old packet was replayed")
			}
		}
	}
}

func TestForgedPacketsCostBoundedWorkAndNoGoodPacket(t *testing.T) {
	e := open(t, t.TempDir(), loop(true))
	defer e.crash()
	r, extra, forgeries := e.Decrypter.receivers[0], 0, 0
	for run := range 40 {
		good := e.seal().Bytes()
		forged := slices.Clone(good)
		forged[len(forged)-1] ^= 1
		for range run {
			if forgeries++; r.wantsResync(r.failures.Load()) {
				extra += resyncTries
			}
			if got := e.unseal(forged).Verdict; got != dropAuth {
				t.Fatalf("a forged packet: %v", got)
			}
		}
		if p := e.unseal(good); p.Verdict != packet.Forward || !bytes.Equal(p.Bytes(), cleartext) {
			t.Fatalf("after %d forged packets: %v", run, p.Verdict)
		}
	}
	if errors := r.Observe(time.Now()).Errors; extra > forgeries || errors != uint64(forgeries) {
		t.Errorf("%d forged packets had %d more tries, and count as %d errors", forgeries, extra, errors)
	}
}

func TestCountsOutliveAReload(t *testing.T) {
	e, start := open(t, t.TempDir(), loop(false)), time.Now()
	defer e.crash()
	e.unseal(e.seal().Bytes())
	same, changed := loop(false), loop(false)
	changed.MTU, changed.Window = 1300, 128
	check(t, e.Open([]*Tunnel{same, changed}))
	if e.Sender(same) != e.Encrypter.senders[0].Sender || e.Sender(changed).PathMTU(wide{}) != 1300 {
		t.Error("the same tunnel has another sender, or the changed one has not")
	}
	want := Usage{Packets: 1, Bytes: uint64(len(cleartext) - 14), LastPacket: start, Sequence: 1, LastSequence: math.MaxUint32}
	for _, now := range []time.Time{start, start.Add(time.Minute)} {
		if out, in := e.Sender(changed).Observe(now), e.Receiver(changed).Observe(now); out != want || in != want {
			t.Errorf("out %+v, in %+v", out, in)
		}
	}
}

// syn has a good checksum.
func syn(src, dst string, flags byte, options ...byte) []byte {
	p := frames.Packet(frames.Spec{Src: src, Dst: dst, TCP: true, Payload: options}.Bytes())
	tcp := p.Transport()
	tcp[12], tcp[13], tcp[16], tcp[17] = byte(len(tcp)/4<<4), flags, 0, 0
	be.PutUint16(tcp[16:], ^packet.Sum(tcp, p.PseudoSum()))
	return p.Bytes()
}

func TestTheMSSIsClampedBothWays(t *testing.T) {
	narrow := loop(false)
	narrow.MTU = 1400
	for _, ends := range [][2]*Tunnel{{narrow, loop(false)}, {loop(false), narrow}} {
		from, to := open(t, t.TempDir(), ends[0]), open(t, t.TempDir(), ends[1])
		for most, hosts := range map[uint16][2]string{1306: {"198.18.0.2:1", "198.18.1.2:2"}, 1286: {"[2001:db8::2]:1", "[2001:db8:1::2]:2"}} {
			for _, c := range []struct {
				flags         byte
				before, after string
				offer, want   uint16
			}{
				{0x02, "", "", 1460, most},
				{0x12, "\x01", "\x03\x03\x07", 65535, most},
				{0x02, "", "", 1000, 1000},
				{0x10, "", "", 1460, 1460},
				{0x02, "", "\x1d\x04\x00\x00", 1460, 1460},
				{0x02, "\x08\x00\x01\x01", "", 1460, 1460},
			} {
				with := func(mss uint16) []byte {
					return syn(hosts[0], hosts[1], c.flags, append(be.AppendUint16([]byte(c.before+"\x02\x04"), mss), c.after...)...)
				}
				batch := []*packet.Packet{frames.Packet(with(c.offer))}
				from.Before(batch)
				from.Encrypter.NewProcessor(0).Process(batch)
				if got := to.unseal(batch[0].Bytes()).Bytes(); !bytes.Equal(got, with(c.want)) {
					t.Errorf("%+v: got %x", c, got)
				}
			}
		}
		from.crash()
		to.crash()
	}
}
