package track

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/gopacket/layers"

	"braid/internal/lab/frames"
	"braid/packet"
)

var inside, outside = Side{Index: 2}, Side{Index: 3}

func newTable(t testing.TB, connections int) *Table {
	table, err := New(connections)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(table.Close)
	table.Vouch(time.Hour, packet.Forward)
	return table
}

func randomTuple(r *rand.Rand, v6 bool, protocol uint8) Tuple {
	end := func() netip.AddrPort {
		var b [16]byte
		le.PutUint64(b[:], r.Uint64())
		le.PutUint64(b[8:], r.Uint64())
		if v6 {
			return netip.AddrPortFrom(netip.AddrFrom16(b), uint16(r.Uint32()))
		}
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte(b[:])), uint16(r.Uint32()))
	}
	return Tuple{end(), end(), protocol}
}

func spec(t Tuple) frames.Spec {
	return frames.Spec{Src: t.Src.String(), Dst: t.Dst.String(), TCP: t.Protocol == TCP, Payload: []byte("eighteen bytes ...")}
}

func packetOf(t Tuple) *packet.Packet { return frames.Packet(spec(t).Bytes()) }

func carry(table *Table, original, reply Tuple) ID {
	id, _ := table.Add(original, reply)
	table.Judge(id, 0, Judgement{In: inside, Out: outside, Epoch: table.Epoch(), Until: time.Hour})
	table.Judge(id, 1, Judgement{In: outside, Out: inside, Epoch: table.Epoch(), Until: time.Hour})
	return id
}

func find(r *Reader, p *packet.Packet, in Side) (*Flow, packet.Verdict) {
	r.Begin([]*packet.Packet{p})
	return r.Find(0, in)
}

func TestTranslationGivesTheFrameBuiltAfresh(t *testing.T) {
	table, r := newTable(t, 1), rand.New(rand.NewPCG(1, 1))
	reader := table.NewReader(1)
	for i := range 20000 {
		from := randomTuple(r, i&1 == 0, []uint8{TCP, UDP}[i>>1&1])
		to := randomTuple(r, i&1 == 0, from.Protocol)
		switch i >> 2 % 5 {
		case 0:
			to = from
		case 1:
			to.Dst = from.Dst
		case 2: // changes no sum
			to = from.Reverse()
			to.Src, to.Dst = netip.AddrPortFrom(to.Src.Addr(), from.Src.Port()), netip.AddrPortFrom(to.Dst.Addr(), from.Dst.Port())
		}
		id := carry(table, from, to.Reverse())
		for side, pair := range map[Side][2]Tuple{inside: {from, to}, outside: {to.Reverse(), from.Reverse()}} {
			p, want := packetOf(pair[0]), packetOf(pair[1])
			if from.Protocol == UDP {
				for _, q := range []*packet.Packet{p, want} {
					if sum := q.Transport()[6:8]; i%7 == 0 {
						clear(sum)
					} else if le.Uint16(sum) == 0 { // gopacket leaves out this rule
						le.PutUint16(sum, 0xffff)
					}
				}
			}
			before := bytes.Clone(p.Bytes())
			f, verdict := find(reader, p, side)
			if verdict != packet.Forward || f.Dst() != pair[1].Dst || f.Src() != pair[1].Src || f.Egress() == side {
				t.Fatalf("%v: %v, %+v", pair, verdict, f)
			}
			if f.Translate(p); !bytes.Equal(p.Bytes(), want.Bytes()) {
				t.Fatalf("%v:\n got %x\nwant %x", pair, p.Bytes(), want.Bytes())
			}
			if f.Restore(p); !bytes.Equal(p.Bytes(), before) {
				t.Fatalf("%v restored:\n got %x\nwant %x", pair, p.Bytes(), before)
			}
		}
		table.Remove(id)
	}
}

func TestReasons(t *testing.T) {
	r := rand.New(rand.NewPCG(2, 2))
	tcp, udp, six := randomTuple(r, false, TCP), randomTuple(r, false, UDP), randomTuple(r, true, UDP)
	edited := func(t Tuple, at int, value byte) *packet.Packet {
		frame := spec(t).Bytes()
		frame[14+at] = value
		return frames.Packet(frame)
	}
	extended := spec(six)
	extended.Extensions = []byte{UDP, 0, 1, 4, 0, 0, 0, 0}
	extended.V6 = func(ip *layers.IPv6) { ip.NextHeader = layers.IPProtocolIPv6Destination }
	rejudge := func(j Judgement) func(*Table, *Reader) {
		return func(t *Table, _ *Reader) { j.Epoch = t.Epoch(); t.Judge(0, 0, j) }
	}
	finFrom := func(side Side) func(*Table, *Reader) {
		return func(_ *Table, r *Reader) { find(r, edited(tcp.Reverse(), 33, tcpFIN|tcpACK), side) }
	}
	for name, c := range map[string]struct {
		p     *packet.Packet
		first func(*Table, *Reader)
		want  packet.Verdict
	}{
		"PSH, ECE and CWR": {p: edited(tcp, 33, 0xd8)},
		"SYN":              {p: edited(tcp, 33, tcpSYN|tcpACK), want: puntOpenClose},
		"RST":              {p: edited(tcp, 33, tcpRST), want: puntOpenClose},
		"URG":              {p: edited(tcp, 33, tcpURG|tcpACK), want: puntUnusual},
		"no ACK":           {p: edited(tcp, 33, 0), want: puntUnusual},
		"short offset":     {p: edited(tcp, 32, 4<<4), want: puntUnusual},
		"long offset":      {p: edited(tcp, 32, 15<<4), want: puntUnusual},
		"cut short":        {p: edited(tcp, 3, 36), want: puntUnusual},
		"UDP too long":     {p: edited(udp, 25, 27), want: puntUnusual},
		"UDP too short":    {p: edited(udp, 25, 7), want: puntUnusual},
		"do not fragment":  {p: edited(udp, 6, 0x40)},
		"first fragment":   {p: edited(udp, 6, 0x20), want: puntUnusual},
		"last fragment":    {p: edited(udp, 7, 1), want: puntUnusual},
		"options":          {p: edited(udp, 0, 0x46), want: puntUnusual},
		"extension":        {p: frames.Packet(extended.Bytes()), want: puntUnusual},
		"ICMP":             {p: edited(udp, 9, 1), want: puntProtocol},
		"unknown":          {p: edited(udp, 9, TCP+UDP), want: puntProtocol},
		"full":             {packetOf(randomTuple(r, true, TCP)), func(t *Table, _ *Reader) { t.Vouch(time.Hour, 0) }, PuntFull},
		"new":              {p: packetOf(randomTuple(r, true, TCP)), want: PuntNew},
		"epoch":            {packetOf(tcp), func(t *Table, _ *Reader) { t.Invalidate() }, puntRecheck},
		"stalled":          {packetOf(tcp), func(t *Table, _ *Reader) { t.Vouch(t.Now(), 0) }, puntStalled},
		"unreadable":       {packetOf(tcp), func(t *Table, _ *Reader) { t.Vouch(0, PuntUnreadable) }, PuntUnreadable},
		"lapsed":           {packetOf(tcp), rejudge(Judgement{In: inside}), puntRecheck},
		"from a tunnel":    {packetOf(tcp), rejudge(Judgement{In: Side{2, true}, Until: time.Hour}), puntMoved},
		"refused":          {packetOf(tcp), rejudge(Judgement{Verdict: PuntRule, In: inside, Until: time.Hour}), PuntRule},
		"after a FIN":      {packetOf(tcp), finFrom(outside), PuntClosing},
		"after a stray":    {packetOf(tcp), finFrom(Side{Index: 9}), packet.Forward},
	} {
		table := newTable(t, 3)
		reader := table.NewReader(1)
		for _, tuple := range []Tuple{tcp, udp, six} {
			carry(table, tuple, tuple.Reverse())
		}
		if c.first != nil {
			c.first(table, reader)
		}
		if _, got := find(reader, c.p, inside); got != c.want {
			t.Errorf("%s: %v, want %v", name, got, c.want)
		}
		if used := table.Used(0, 0)+table.Used(1, 0) > 0; used != (c.want == packet.Forward) {
			t.Errorf("%s: used is %v", name, used)
		}
		if c.first != nil && c.want != PuntFull && reader.Peek(0) == nil {
			t.Errorf("%s: Peek does not know the connection", name)
		}
	}
}

func TestReportsAreLateRareAndBounded(t *testing.T) {
	table, r := newTable(t, 1<<16), rand.New(rand.NewPCG(3, 3))
	reader, tuple := table.NewReader(1), randomTuple(r, true, UDP)
	p := packetOf(tuple)
	var at []int
	for i := 1; i <= 4096; i++ {
		find(reader, p, outside)
		if report, ok := table.NextReport(); ok && report == (Report{tuple, outside}) {
			at = append(at, i)
		}
	}
	if got := fmt.Sprint(at); got != "[3 8 16 32 64 128 256 512 1024 2048 3072 4096]" {
		t.Errorf("reported at %s", got)
	}
	for packets, want := range map[int]int{2: 0, 3: queuedReports} {
		for range 2 * queuedReports {
			p := packetOf(randomTuple(r, false, UDP))
			for range packets {
				find(reader, p, inside)
			}
		}
		got := 0
		for _, ok := table.NextReport(); ok; _, ok = table.NextReport() {
			got++
		}
		if got != want {
			t.Errorf("flows of %d packets gave %d reports, want %d", packets, got, want)
		}
	}
}

func TestFlowsThatShareACounterAreAllReported(t *testing.T) {
	table, r := newTable(t, 1), rand.New(rand.NewPCG(6, 6))
	reader, waiting := table.NewReader(1), map[Tuple]*packet.Packet{}
	var order []Tuple
	for range 2 * len(table.misses) {
		tuple := randomTuple(r, false, UDP)
		order, waiting[tuple] = append(order, tuple), packetOf(tuple)
	}
	for range 1000 {
		for _, tuple := range order {
			if p := waiting[tuple]; p != nil {
				find(reader, p, inside)
			}
			if report, ok := table.NextReport(); ok {
				delete(waiting, report.Tuple)
			}
		}
	}
	if len(waiting) > 0 {
		t.Errorf("%d of %d flows were never reported", len(waiting), len(order))
	}
}

// While the writer churns and the index grows, a reader may miss but never errs.
func TestReadersBesideTheWriter(t *testing.T) {
	const n = 3000
	table, r := newTable(t, n/2), rand.New(rand.NewPCG(4, 4))
	var from, to [n]Tuple
	var packets [n]*packet.Packet
	for i := range n {
		from[i], to[i] = randomTuple(r, i&1 == 0, UDP), randomTuple(r, i&1 == 0, UDP)
		packets[i] = packetOf(from[i])
	}
	var stop atomic.Bool
	done := make(chan struct{})
	go func() {
		defer close(done)
		reader := table.NewReader(30)
		for at := 0; !stop.Load(); at = (at + 30) % n {
			reader.Begin(packets[at : at+30])
			for i := range 30 {
				if f, verdict := reader.Find(i, inside); verdict == packet.Forward && (f.Src() != to[at+i].Src || f.Dst() != to[at+i].Dst) {
					t.Errorf("%v became %v > %v", from[at+i], f.Src(), f.Dst())
					return
				}
			}
		}
	}()
	held := map[int]ID{}
	for range 300000 {
		i := r.IntN(n)
		want, in := held[i]
		if id, _, found := table.Find(from[i]); found != in || id != want {
			t.Errorf("%v is %d, %v; want %d, %v", from[i], id, found, want, in)
			break
		}
		switch {
		case in:
			table.Remove(want)
			delete(held, i)
		case len(held) < n/2:
			held[i] = carry(table, from[i], to[i].Reverse())
		default:
			if _, ok := table.Add(from[i], to[i]); ok {
				t.Error("a full table took a connection")
			}
		}
	}
	stop.Store(true)
	<-done
	reader := table.NewReader(30)
	if allocs := testing.AllocsPerRun(10, func() {
		reader.Begin(packets[:30])
		for i := range 30 {
			reader.Find(i, inside)
		}
	}); allocs != 0 {
		t.Errorf("a batch allocates %v times", allocs)
	}
}

func BenchmarkFindAndTranslate(b *testing.B) {
	for _, c := range []struct {
		connections int
		v6          bool
	}{{100, false}, {100_000, false}, {100_000, true}, {1 << 20, false}} {
		b.Run(fmt.Sprintf("%d/v6=%v", c.connections, c.v6), func(b *testing.B) {
			table, r := newTable(b, 1<<20), rand.New(rand.NewPCG(5, 5))
			keys := make([]key, c.connections)
			for i := range keys {
				from := randomTuple(r, c.v6, UDP)
				carry(table, from, randomTuple(r, c.v6, UDP))
				keys[i] = keyOf(from)
			}
			r.Shuffle(len(keys), func(i, j int) { keys[i], keys[j] = keys[j], keys[i] })
			batch, reader := make([]*packet.Packet, 32), table.NewReader(32)
			for i := range batch {
				batch[i] = packetOf(keys[i].tuple())
			}
			b.ResetTimer()
			for n, next := 0, 0; n < b.N; n += len(batch) {
				for _, p := range batch {
					keys[next].write(p.Network(), 1)
					if next++; next == len(keys) {
						next = 0
					}
				}
				reader.Begin(batch)
				for i, p := range batch {
					f, _ := reader.Find(i, inside)
					f.Translate(p)
				}
			}
		})
	}
}
