package router

import (
	"context"
	"net"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"braid/internal/stage/esp"
)

// followPathMTU reads the ICMP errors that say that a tunnel's packet was too big. They are
// addressed to the host, so XDP passes them to Linux, which has no use for them.
func (r *router) followPathMTU(ctx context.Context, v6 bool) {
	// At most this many messages are read in a millisecond, and logged in a minute.
	const mostRead, mostLogged = 16, 20
	conn, err := listenForTooBig(v6)
	if err != nil {
		r.log.Warn("tunnels will not learn their path MTU; give them an mtu if the path is narrow", "error", err)
		return
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	message := make([]byte, 2048)
	var minute time.Time
	for read, logged := 1, 0; ctx.Err() == nil; read++ {
		if read%mostRead == 0 {
			time.Sleep(time.Millisecond)
		}
		n, from, err := conn.ReadFrom(message)
		if err != nil {
			continue
		}
		now := time.Now()
		if now.Sub(minute) > time.Minute {
			minute, logged = now, 0
		}
		if s := esp.LearnPathMTU(message[:n], v6, r.tunnels.sender, now); s != nil && logged < mostLogged {
			logged++
			r.log.Info("the path to a tunnel's peer is narrower than its route", "peer", s.Peer(), "mtu", s.PathMTU(r.forward), "reported_by", from.String())
		}
	}
}

func listenForTooBig(v6 bool) (*net.IPConn, error) {
	network := "ip4:1"
	if v6 {
		network = "ip6:58"
	}
	conn, err := net.ListenIP(network, nil)
	if err != nil {
		return nil, err
	}
	if v6 {
		var filter ipv6.ICMPFilter
		filter.SetAll(true)
		filter.Accept(ipv6.ICMPTypePacketTooBig)
		err = ipv6.NewPacketConn(conn).SetICMPFilter(&filter)
	} else {
		var filter ipv4.ICMPFilter
		filter.SetAll(true)
		filter.Accept(ipv4.ICMPTypeDestinationUnreachable)
		err = ipv4.NewPacketConn(conn).SetICMPFilter(&filter)
	}
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	return conn, nil
}
