package lab

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"

	"braid/internal/base/thread"
	"braid/internal/lab/traffic"
)

// Stream is numbered UDP packets from one host to another, through ordinary sockets.
type Stream struct {
	From, To *Host
	// Dst is where the receiver listens.
	Dst netip.AddrPort
	// Flows is the number of source ports, at least 1.
	Flows int
	// Sizes are the UDP payload lengths, used in turn. Each is at least traffic.StampLen.
	Sizes []int
	// Rate is the packets per second of all flows together.
	Rate float64
	// WarmUp is sent before the count starts, and Duration after.
	WarmUp, Duration time.Duration
	// Linger is how long the receiver waits for more once the sender is done.
	Linger time.Duration
}

// Run sends the stream and returns what the receiver counted.
func (s Stream) Run(ctx context.Context) (traffic.Result, error) {
	receiver, err := s.To.ListenUDP(s.Dst)
	if err != nil {
		return traffic.Result{}, err
	}
	defer receiver.Close()
	senders := make([]*net.UDPConn, max(s.Flows, 1))
	for i := range senders {
		if senders[i], err = s.From.ListenUDP(netip.AddrPort{}); err != nil {
			return traffic.Result{}, err
		}
		defer senders[i].Close()
	}
	start := time.Now()
	sink := traffic.NewSink(len(senders), s.WarmUp, s.WarmUp+s.Duration)
	var sent uint64
	var wg sync.WaitGroup
	sending := make(chan struct{})
	wg.Go(func() {
		defer close(sending)
		// A sender that moves between CPUs can reorder by itself.
		if err = thread.Pin(thread.Allowed()[0]); err == nil {
			sent = s.send(ctx, senders, start)
			err = receiver.SetReadDeadline(time.Now().Add(s.Linger))
		} else {
			_ = receiver.Close()
		}
	})
	for buf := make([]byte, 1<<16); ; {
		n, _, err := receiver.ReadFromUDPAddrPort(buf)
		if err != nil {
			break
		}
		sink.Count(time.Since(start), buf[:n], n)
		select {
		case <-sending:
			_ = receiver.SetReadDeadline(time.Now().Add(s.Linger))
		default:
		}
	}
	wg.Wait()
	return sink.Result(sent), errors.Join(err, ctx.Err())
}

func (s Stream) send(ctx context.Context, senders []*net.UDPConn, start time.Time) (sent uint64) {
	buf, flows := make([]byte, 1<<16), uint64(len(senders))
	for total := uint64(s.Rate * (s.WarmUp + s.Duration).Seconds()); sent < total && ctx.Err() == nil; sent++ {
		now := time.Since(start)
		if early := time.Duration(float64(sent)/s.Rate*1e9) - now; early > 0 {
			time.Sleep(early)
			now = time.Since(start)
		}
		traffic.Stamp(buf, uint32(sent%flows), uint32(sent/flows), now)
		// An error, such as a link that is down, counts as loss.
		_, _ = senders[sent%flows].WriteToUDPAddrPort(buf[:s.Sizes[sent/flows%uint64(len(s.Sizes))]], s.Dst)
	}
	return sent
}
