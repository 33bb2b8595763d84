package bench

import (
	"context"
	"encoding/binary"
	"time"

	"braid/internal/lab"
	"braid/internal/lab/traffic"
	"braid/packet"
)

// pktgen puts a magic number, a sequence number and the time after the UDP header.
const pktgenMagic = 0xbe9be955

// Sink counts what the kernel's pktgen sends to an interface, until ctx ends or
// the packets have stopped for a second. listening is called once it is attached.
// pktgen numbers all packets of a device together, so it must send one flow.
func Sink(ctx context.Context, name string, listening func()) (traffic.Result, error) {
	e, err := lab.OpenEndpoint(name)
	if err != nil {
		return traffic.Result{}, err
	}
	defer e.Close()
	listening()
	const forever = 1000 * time.Hour
	sink, wait, be := traffic.NewSink(1, 0, forever), e.Waiter(), binary.BigEndian
	buf, stamp := make([]*packet.Packet, 0, 512), make([]byte, traffic.StampLen)
	var first, last time.Time
	for ctx.Err() == nil && (first.IsZero() || time.Since(last) < time.Second) {
		batch, now := e.Receive(0, nil, buf), time.Now()
		for _, p := range batch {
			p.Parse(&packet.Key{})
			payload := p.Payload()
			if len(payload) < 16 || be.Uint32(payload) != pktgenMagic {
				continue
			}
			if last = now; first.IsZero() {
				first = now
			}
			sent := time.Unix(int64(be.Uint32(payload[8:])), 1000*int64(be.Uint32(payload[12:])))
			traffic.Stamp(stamp, 0, be.Uint32(payload[4:]), now.Sub(first)-now.Round(0).Sub(sent))
			sink.Count(now.Sub(first), stamp, p.Len())
		}
		if e.Pool.Put(batch...); len(batch) == 0 {
			// A pause lets a batch gather, and spares the router's core a wake-up for each packet.
			if wait(100 * time.Millisecond); !first.IsZero() {
				time.Sleep(50 * time.Microsecond)
			}
		}
	}
	result := sink.Result(0)
	result.Rate = float64(result.Received) / max(last.Sub(first), time.Millisecond).Seconds()
	return result, nil
}
