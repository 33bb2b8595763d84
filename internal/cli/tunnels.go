package cli

import (
	"fmt"
	"io"
	"strconv"
	"time"

	"braid/internal/base/units"
	"braid/telemetry"
)

// printTunnels gives each direction of a tunnel a row, and then says what needs attention.
func printTunnels(w io.Writer, tunnels []telemetry.Tunnel) {
	if len(tunnels) == 0 {
		return
	}
	fmt.Fprintln(w, "\ntunnel\tpeer\tsource\tpath mtu\tdirection\tpackets\tbytes\terrors\tlast packet")
	var notes []string
	for _, t := range tunnels {
		row := func(mtu, direction string, d *telemetry.TunnelDirection) {
			last := "never"
			if d.Idle != nil {
				last = fmt.Sprint(time.Duration(*d.Idle)*time.Second, " ago")
			}
			fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\t%d\t%s\t%d\t%s\n", t.Name, t.Peer, t.Source, mtu, direction, d.Packets, units.SI(float64(d.Bytes), "B"), d.Errors, last)
			if d.KeyNearsEnd {
				notes = append(notes, fmt.Sprintf("Warning: the %s key of tunnel %s has used %d%% of its sequence numbers. Change the key, and turn ESN on.", direction, t.Name, int(100*d.SequenceUsed)))
			}
		}
		switch {
		case t.Out != nil && t.PathMTU == 0:
			row("no route", "out", t.Out)
		case t.Out != nil:
			row(strconv.Itoa(t.PathMTU), "out", t.Out)
		case t.In == nil:
			fmt.Fprintf(w, "%s\t%s\t%s\t-\t-\t-\t-\t-\t-\n", t.Name, t.Peer, t.Source)
		}
		if t.In != nil {
			row("-", "in", t.In)
		}
		if t.LeftToLinux != "" {
			notes = append(notes, fmt.Sprintf("Tunnel %s is left to Linux: %s.", t.Name, t.LeftToLinux))
		}
	}
	for _, note := range notes {
		fmt.Fprintln(w, note)
	}
}
