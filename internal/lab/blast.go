package lab

import (
	"context"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"braid/internal/base/thread"
	"braid/internal/lab/traffic"
	"braid/packet"
)

// Blast is numbered frames from one Endpoint to another, faster than sockets
// can send them. One pinned thread is both the generator and the sink.
type Blast struct {
	From, To *Endpoint
	Pattern  traffic.Pattern
	// Masqueraded, if it is set, is the source address without which a frame does not count.
	Masqueraded netip.Addr
	// Rate is packets per second, or 0 for as many as the generator can send.
	Rate             float64
	WarmUp, Duration time.Duration
	CPU              int
}

// Across returns frames from the left of a Line to the right.
func Across(flows int, sizes ...int) traffic.Pattern {
	return traffic.Pattern{SrcMAC: MAC("a0"), DstMAC: MAC("r0"), Src: Left4, Dst: netip.AddrPortFrom(Right4, 9), Flows: flows, Sizes: sizes}
}

// Run sends the frames and returns what the sink counted.
func (b Blast) Run(ctx context.Context) (result traffic.Result, err error) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err = thread.Pin(b.CPU); err == nil {
			result, err = b.run(ctx), ctx.Err()
		}
	}()
	<-done
	return result, err
}

func (b Blast) run(ctx context.Context) traffic.Result {
	const burst, linger = 32, 30 * time.Millisecond
	source, end := traffic.NewSource(b.Pattern), b.WarmUp+b.Duration
	sink, buf := traffic.NewSink(b.Pattern.Flows, b.WarmUp, end), make([]*packet.Packet, 0, 512)
	waiter := b.To.Waiter()
	start := time.Now()
	for last := end; ; {
		now := time.Since(start)
		n := burst
		if b.Rate > 0 {
			n = min(n, int(b.Rate*now.Seconds())-int(source.Sent))
		}
		if now < end && ctx.Err() == nil && n > 0 {
			b.From.generate(source, n, now, buf)
			now = time.Since(start)
		}
		received := b.To.Receive(now, nil, buf[:0])
		for _, p := range received {
			// Neighbour discovery comes here too.
			if frame := p.Bytes(); b.Pattern.Matches(frame) && (!b.Masqueraded.IsValid() || b.Masqueraded.As4() == [4]byte(frame[26:])) {
				sink.Count(now, frame[traffic.HeaderLen:], p.Len())
				last = max(last, now)
			}
		}
		b.To.Pool.Put(received...)
		switch {
		case now > last+linger || ctx.Err() != nil:
			return sink.Result(source.Sent)
		case now >= end && len(received) == 0:
			waiter(linger)
		case n < burst && len(received) == 0:
			// Sleep, so that the CPU time is the packets' and not this loop's.
			waiter(50 * time.Microsecond)
		}
	}
}

// generate sends up to n frames, as many as the ring takes.
func (e *Endpoint) generate(source *traffic.Source, n int, now time.Duration, buf []*packet.Packet) {
	done, pending := e.Reap(buf[:0])
	if e.Pool.Put(done...); pending {
		return
	}
	batch := buf[:copy(buf[:n], e.Pool.Take(n))]
	for _, p := range batch {
		source.Next(p, 256, now)
	}
	sent, _ := e.Send(now, batch)
	e.Pool.Put(batch[sent:]...)
}

// Waiter returns a function that sleeps until there are packets, or for a time.
func (e *Endpoint) Waiter() func(time.Duration) {
	var polls []unix.PollFd
	for _, fd := range e.sockets.FDs() {
		polls = append(polls, unix.PollFd{Fd: int32(fd), Events: unix.POLLIN})
	}
	return func(limit time.Duration) {
		timeout := unix.NsecToTimespec(int64(limit))
		_, _ = unix.Ppoll(polls, &timeout, nil) // the caller looks again in any case
	}
}
