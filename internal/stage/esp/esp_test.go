package esp

import (
	"bytes"
	"fmt"
	"log/slog"
	"math"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/google/gopacket/layers"
	"pgregory.net/rapid"

	"braid/internal/base/span"
	"braid/internal/lab/frames"
	"braid/internal/lab/labtest"
	"braid/internal/stage/inet"
	"braid/packet"
)

var check = labtest.Check

type wide struct{}

func (wide) PathMTU(_, _ netip.Addr) int       { return 1500 }
func (wide) Address(*packet.Packet) netip.Addr { return netip.Addr{} }

// loop is a tunnel that leads back to itself.
func loop(esn bool) *Tunnel {
	all := span.Prefixes(netip.MustParsePrefix("198.18.0.0/15"), netip.MustParsePrefix("2001:db8::/32"))
	sa := &SA{SPI: 0x100, Key: NewKey(bytes.Repeat([]byte{7}, 20))}
	end := netip.MustParseAddr("198.18.2.1")
	return &Tunnel{Name: "t", Local: end, Remote: end, LocalNets: all, RemoteNets: all, Out: sa, In: sa, ESN: esn, Window: 64}
}

type rig struct {
	*Keyring
	*Encrypter
	*Decrypter
}

func open(t testing.TB, dir string, tunnel *Tunnel) rig {
	k := NewKeyring(dir, true, slog.Default())
	check(t, k.Open([]*Tunnel{tunnel}))
	group := Group{Tunnels: []*Tunnel{tunnel}}
	return rig{k, k.Encrypter(group, wide{}, false), k.Decrypter(group, wide{}, func([]*packet.Packet) {})}
}

var cleartext = frames.Spec{Src: "198.18.0.2:1", Dst: "198.18.1.2:2", Payload: []byte("secret")}.Bytes()

func (e rig) seal() *packet.Packet {
	batch := []*packet.Packet{frames.Packet(cleartext)}
	if e.Before(batch); batch[0].Verdict == packet.Forward {
		e.Encrypter.NewProcessor(0).Process(batch)
	}
	return batch[0]
}

func (e rig) unseal(frame []byte) *packet.Packet {
	batch := []*packet.Packet{frames.Packet(frame)}
	if batch[0].Verdict != packet.Forward || !batch[0].Validate() {
		return batch[0]
	}
	if e.Decrypter.NewProcessor(0).Process(batch); batch[0].Verdict == packet.Forward {
		e.After(batch)
	}
	return batch[0]
}

// crash ends a keyring with nothing saved.
func (e rig) crash() {
	close(e.closed)
	e.running.Wait()
	e.store.close()
}

func seed(t *testing.T, tunnel *Tunnel, direction, content string) (dir string) {
	dir = t.TempDir()
	check(t, os.WriteFile(filepath.Join(dir, "esp-"+direction+"-"+tunnel.Out.Key.id+".json"), []byte(content), 0o600))
	return dir
}

func TestWindowAgreesWithASet(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		size, top := rapid.SampledFrom([]uint64{32, 64, 100, MaxWindow}).Draw(t, "size"), uint64(1)<<20
		w, seen, floor := newWindow(top), map[uint64]bool{}, top
		for range 200 {
			reach := rapid.SampledFrom([]int64{3, 130, 70000}).Draw(t, "reach")
			seq := top + uint64(rapid.Int64Range(-reach, reach).Draw(t, "distance"))
			top = max(top, seq)
			if want := seq > floor && top-seq < size && !seen[seq]; w.accept(seq, size) != want {
				t.Fatalf("number %d with the top at %d: want %v", seq, top, want)
			}
			seen[seq] = true
		}
	})
}

func TestAForgedPacketDoesNotMoveTheWindow(t *testing.T) {
	e := open(t, t.TempDir(), loop(false))
	defer e.crash()
	good := e.seal().Bytes()
	forged := slices.Clone(good)
	forged[14+20+4] = 0x70
	for i, c := range []struct {
		frame []byte
		want  packet.Verdict
	}{{forged, dropAuth}, {good, packet.Forward}, {good, dropReplay}} {
		if got := e.unseal(c.frame).Verdict; got != c.want {
			t.Errorf("packet %d: got %v, want %v", i, got, c.want)
		}
	}
}

func TestNoNonceRepeatsAcrossCrashesAndRestarts(t *testing.T) {
	dir, peer, ivs, last := t.TempDir(), open(t, t.TempDir(), loop(false)), map[string]bool{}, uint32(0)
	defer peer.crash()
	for run := range 6 {
		e := open(t, dir, loop(false))
		if err := tryOpen(dir, loop(false)); err == nil {
			t.Error("two processes may send with one key")
		}
		for range 3 {
			p := e.seal()
			iv, seq := string(p.Transport()[8:16]), be.Uint32(p.Transport()[4:])
			// Only a crash skips numbers.
			if ivs[iv] || seq <= last || run%2 == 1 && seq != last+1 || peer.unseal(p.Bytes()).Verdict != packet.Forward {
				t.Fatalf("run %d: number %d after %d", run, seq, last)
			}
			ivs[iv], last = true, seq
		}
		if run%2 == 0 {
			check(t, e.Close(true))
		} else {
			e.crash()
		}
	}
	fresh := open(t, t.TempDir(), loop(false))
	defer fresh.crash()
	if ivs[string(fresh.seal().Transport()[8:16])] {
		t.Error("with the state lost, the first IV repeats")
	}
}

func TestNumbersAreOnDiskBeforeTheyAreUsed(t *testing.T) {
	dir := t.TempDir()
	e := open(t, dir, loop(false))
	s := e.Encrypter.senders[0].sequence
	for s.last < reserveAhead+10 {
		if _, verdict := s.take(false); verdict != packet.Forward {
			time.Sleep(time.Millisecond)
		}
	}
	e.crash()
	onDisk := stored(t, dir, outName(loop(false)))
	if onDisk < s.last.load() {
		t.Errorf("%d was used, and the file says %d", s.last, onDisk)
	}
	// Now nothing is written any more.
	verdict := packet.Forward
	for verdict == packet.Forward {
		_, verdict = s.take(false)
	}
	if verdict != dropUnreserved || s.last.load() != onDisk {
		t.Errorf("stopped with %v at %d, and the file says %d", verdict, s.last, onDisk)
	}
}

// The seeds are state files of format 1, which every release must read.
func TestTheEndOf32Bits(t *testing.T) {
	for _, esn := range []bool{false, true} {
		tunnel, nearEnd := loop(esn), fmt.Sprintf(`{"version":1,"sequence":"%d","iv_offset":"5"}`, math.MaxUint32-2)
		sender, receiver := open(t, seed(t, tunnel, "out", nearEnd), tunnel), open(t, seed(t, tunnel, "in", nearEnd), tunnel)
		var sealed []*packet.Packet
		for range 4 {
			sealed = append(sealed, sender.seal())
		}
		for _, i := range []int{0, 3, 1, 2} {
			if !esn && i >= 2 {
				if sealed[i].Verdict != dropExhausted {
					t.Errorf("an exhausted SA sent packet %d", i)
				}
			} else if p := receiver.unseal(sealed[i].Bytes()); p.Verdict != packet.Forward || !bytes.Equal(p.Bytes(), cleartext) {
				t.Errorf("esn %v, packet %d: %v", esn, i, p.Verdict)
			}
		}
		sender.crash()
		receiver.crash()
	}
}

func TestARestartedReceiverRefusesOldPackets(t *testing.T) {
	dir := t.TempDir()
	e := open(t, dir, loop(true))
	old := e.seal().Bytes()
	e.unseal(old)
	check(t, e.Close(true))
	e = open(t, dir, loop(true))
	defer e.crash()
	if before, after := e.unseal(old).Verdict, e.unseal(e.seal().Bytes()).Verdict; before != dropReplay || after != packet.Forward {
		t.Errorf("an old packet got %v, and a new one %v", before, after)
	}
}

// The table is that of RFC 6040, figure 4. -1 is a drop.
func TestECNComesOutOfTheTunnel(t *testing.T) {
	e := open(t, t.TempDir(), loop(false))
	defer e.crash()
	for inner, row := range [4][4]int{{0, 0, 0, -1}, {1, 1, 1, 3}, {2, 1, 2, 3}, {3, 3, 3, 3}} {
		for outer, want := range row {
			for _, spec := range []frames.Spec{{Src: "198.18.0.2:1", Dst: "198.18.1.2:2"}, {Src: "[2001:db8::2]:1", Dst: "[2001:db8:1::2]:2"}} {
				with := func(ecn int) []byte {
					spec.V4, spec.V6 = func(ip *layers.IPv4) { ip.TOS = 0xb8 | uint8(ecn) }, func(ip *layers.IPv6) { ip.TrafficClass = 0xb8 | uint8(ecn) }
					return spec.Bytes()
				}
				batch := []*packet.Packet{frames.Packet(with(inner))}
				e.Before(batch)
				e.Encrypter.NewProcessor(0).Process(batch)
				ip := batch[0].Network()
				if int(ip[1]) != 0xb8|inner {
					t.Errorf("the outer header has %#x for the ECN field %d", ip[1], inner)
				}
				ip[1] = uint8(outer)
				inet.Resum(ip)
				if p := e.unseal(batch[0].Bytes()); want < 0 && p.Verdict != dropCongested || want >= 0 && (p.Verdict != packet.Forward || !bytes.Equal(p.Bytes(), with(want))) {
					t.Errorf("inner %d, outer %d: %v, %x", inner, outer, p.Verdict, p.Bytes())
				}
			}
		}
	}
}

func TestNoAllocation(t *testing.T) {
	e := open(t, t.TempDir(), loop(true))
	defer e.crash()
	batch, out, in := []*packet.Packet{frames.Packet(cleartext)}, e.Encrypter.NewProcessor(0), e.Decrypter.NewProcessor(0)
	if n := testing.AllocsPerRun(100, func() {
		e.Before(batch)
		out.Process(batch)
		in.Process(batch)
		e.After(batch)
	}); n != 0 || !bytes.Equal(batch[0].Bytes(), cleartext) {
		t.Errorf("%v allocations, and the packet became %x", n, batch[0].Bytes())
	}
}

// The input is both what arrives and, with a good tag, what a peer has encrypted.
func FuzzInput(f *testing.F) {
	e := open(f, f.TempDir(), loop(true))
	defer e.crash()
	good := e.seal().Bytes()
	f.Add(good[34:])
	f.Add(append(slices.Clone(cleartext[14:]), 1, 2, 2, 4))
	f.Add([]byte{0, 59})
	wrap := func(esp []byte) []byte {
		frame := append(slices.Clone(good[:34]), esp[:min(len(esp), 60000)]...)
		be.PutUint16(frame[16:], uint16(len(frame)-14))
		inet.Resum(frame[14:])
		return frame
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		r := &e.Decrypter.receivers[0]
		r.window = newWindow(0)
		if p := e.unseal(wrap(data)); p.Verdict == packet.Forward && !bytes.Equal(p.Bytes(), cleartext) {
			t.Fatal("a forged packet was accepted")
		}
		header := []byte{0, 0, 1, 0, 0, 0, 0, 9, 0, 0, 0, 0, 0, 0, 0, 0}
		var in inputs
		sealed := slices.Concat(header, data, make([]byte, icvLen))
		r.key.Seal(&in.nonce, in.fill(&r.cipher, header[8:], 9), sealed[len(header):])
		if p := e.unseal(wrap(sealed)); p.Verdict == packet.Forward &&
			(!bytes.HasPrefix(data, p.Network()) || !r.tunnel.Receives(p)) {
			t.Fatalf("%x came out of %x", p.Network(), data)
		}
	})
}
