package track

import "braid/packet"

// The reasons that a reader finds by itself.
var (
	puntProtocol  = packet.NewPunt("not_tcp_or_udp")
	puntUnusual   = packet.NewPunt("unusual_packet")
	puntOpenClose = packet.NewPunt("tcp_open_or_close")
	puntRecheck   = packet.NewPunt("connection_recheck")
	puntMoved     = packet.NewPunt("connection_moved")
	puntStalled   = packet.NewPunt("conntrack_stalled")
)

// The reasons that the writer gives.
var (
	// PuntNew is for a direction that has not been judged.
	PuntNew = packet.NewPunt("new_connection")
	// PuntFull takes PuntNew's place while the table has no room.
	PuntFull = packet.NewPunt("connection_table_full")
	// PuntClosing is for a TCP connection that either end has begun to close.
	PuntClosing = packet.NewPunt("connection_closing")
	// PuntMayDrop is for a direction that the ruleset drops, or may drop.
	PuntMayDrop = packet.NewPunt("firewall_may_drop")
	// PuntRule is for a direction that reaches a rule that must see every packet.
	PuntRule = packet.NewPunt("firewall_per_packet_rule")
	// PuntUnreadable is for all traffic while the ruleset cannot be read.
	PuntUnreadable = packet.NewPunt("firewall_unreadable")
	// PuntSpecial is for a connection on which conntrack does more than translate.
	PuntSpecial = packet.NewPunt("conntrack_special")
	// PuntNoEgress is for a direction that braid cannot forward.
	PuntNoEgress = packet.NewPunt("connection_not_routed")
)
