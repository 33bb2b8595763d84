package esp

import (
	"bytes"
	"math"
	"net/netip"
	"slices"
	"testing"

	"braid/internal/base/trail"
	"braid/internal/lab/frames"
	"braid/internal/stage/inet"
	"braid/packet"
)

// The input is a UDP payload that arrives, and also what a peer has encrypted with a good tag.
func FuzzInUDP(f *testing.F) {
	key := NewKey(bytes.Repeat([]byte{7}, 20))
	// pair puts the two ends of an association in the slots 1 and 2.
	slots := new(Slots)
	pair := func(t testing.TB, v6 bool) (out, in *Shared) {
		end := netip.MustParseAddr(map[bool]string{false: "198.18.2.1", true: "2001:db8:2::1"}[v6])
		a := Association{Local: end, Remote: end, LocalPort: 4500, RemotePort: 4500, SPI: 0x100, Window: 64}
		out, err := NewShared(a, key, true, 0, nil)
		check(t, err)
		in, err = NewShared(a, key, false, 0, nil)
		check(t, err)
		out.Reserve(math.MaxUint32)
		slots[1].Store(out)
		slots[2].Store(in)
		return out, in
	}
	encrypter, decrypter := &SharedEncrypter{slots, wide{}}, &SharedDecrypter{slots, wide{}}
	decrypt := decrypter.NewProcessor(0)
	arrive := func(frame []byte) *packet.Packet {
		batch := []*packet.Packet{frames.Packet(frame)}
		batch[0].Trail.From = 2
		if decrypt.Process(batch); batch[0].Verdict == inet.Again {
			decrypter.After(batch)
		}
		return batch[0]
	}
	for _, v6 := range []bool{false, true} {
		pair(f, v6)
		batch := []*packet.Packet{frames.Packet(cleartext)}
		batch[0].Trail = trail.Trail{To: 1, Flags: trail.Hopped}
		encrypter.Before(batch)
		encrypter.Process(batch)
		if p := arrive(batch[0].Bytes()); p.Verdict != inet.Again || !bytes.Equal(p.Bytes(), cleartext) {
			f.Fatalf("%v, and %x came out", p.Verdict, p.Bytes())
		}
		for _, seed := range [][]byte{Find(frames.Packet(batch[0].Bytes())), {0xff}, make([]byte, 60), append(slices.Clone(cleartext[14:]), 1, 2, 2, 4), {0, 59}} {
			f.Add(seed, v6)
		}
	}
	f.Fuzz(func(t *testing.T, data []byte, v6 bool) {
		out, in := pair(t, v6)
		data = data[:min(len(data), 60000)]
		wrap := func(payload []byte) []byte {
			end := netip.AddrPortFrom(in.Local, 4500).String()
			return frames.Spec{Src: end, Dst: end, Payload: payload}.Bytes()
		}
		// IKE starts with four bytes of zero, and a keepalive is one byte.
		if found := Find(frames.Packet(wrap(data))); found != nil && (!bytes.Equal(found, data) || len(data) < 8 || be.Uint32(data) == 0) {
			t.Fatalf("%x was taken for ESP", found)
		}
		if p := arrive(wrap(data)); p.Verdict == inet.Again && !bytes.Equal(p.Bytes(), cleartext) {
			t.Fatal("a forged packet was accepted")
		}
		if p := frames.Packet(wrap(data)); out.Reopen(p) == packet.Forward && !bytes.Equal(p.Bytes(), cleartext) {
			t.Fatal("a forged packet was taken for Linux's")
		}

		header := []byte{0, 0, 1, 0, 0, 0, 0, 9, 0, 0, 0, 0, 0, 0, 0, 0}
		var inputs inputs
		sealed := slices.Concat(header, data, make([]byte, icvLen))
		in.In.key.Seal(&inputs.nonce, inputs.fill(&in.In.cipher, header[8:], 9), sealed[len(header):])
		p := arrive(wrap(sealed))
		if p.Verdict != inet.Again {
			return
		}
		inner := slices.Clone(p.Network())
		if !bytes.HasPrefix(data, inner) || arrive(wrap(sealed)).Verdict != dropReplay {
			t.Fatalf("%x came out of %x, or came twice", inner, data)
		}
		// What Linux is given has the same packet in it.
		if in.Reseal(p) && (out.Reopen(p) != packet.Forward || !bytes.Equal(p.Network(), inner)) {
			t.Fatalf("%x became %x", inner, p.Network())
		}
	})
}
