package top

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"time"

	"braid/telemetry"
)

// tunnels puts the busiest first, since a hub has more than fit.
func (v view) tunnels() section {
	const row = "%s %12s %12s %9s %5s %7s  %s"
	type rated struct {
		bytes float64
		text  string
	}
	old := map[[2]string]telemetry.Tunnel{}
	for _, t := range v.old.Tunnels {
		old[[2]string{t.Source, t.Name}] = t
	}
	var rows []rated
	var none telemetry.TunnelDirection
	for _, t := range v.now.Tunnels {
		o := old[[2]string{t.Source, t.Name}]
		out, in, wasOut, wasIn := cmp.Or(t.Out, &none), cmp.Or(t.In, &none), cmp.Or(o.Out, &none), cmp.Or(o.In, &none)
		sent, received := v.rate(wasOut.Bytes, out.Bytes), v.rate(wasIn.Bytes, in.Bytes)
		errors := v.rate(wasOut.Errors, out.Errors) + v.rate(wasIn.Errors, in.Errors)
		mtu, idle := "-", "-"
		if t.PathMTU != 0 {
			mtu = strconv.Itoa(t.PathMTU)
		}
		if cmp.Or(out.Idle, in.Idle) != nil {
			idle = age(min(*cmp.Or(out.Idle, in.Idle), *cmp.Or(in.Idle, out.Idle)))
		}
		about := fmt.Sprintf("%s (%s), %s out, %s in", t.Peer, t.Source, pps(v.rate(wasOut.Packets, out.Packets)), pps(v.rate(wasIn.Packets, in.Packets)))
		switch {
		case t.LeftToLinux != "":
			about = fmt.Sprintf("left to Linux, %s (%s): %s", t.Peer, t.Source, t.LeftToLinux)
		case out.KeyNearsEnd || in.KeyNearsEnd:
			about = "KEY NEARS END, " + about
		}
		rows = append(rows, rated{sent + received, fmt.Sprintf(row, nameCell(t.Name), bits(sent), bits(received), pps(errors), mtu, idle, about)})
	}
	slices.SortStableFunc(rows, func(a, b rated) int { return cmp.Compare(b.bytes, a.bytes) })
	s := section{heading: fmt.Sprintf(row, nameCell("TUNNEL"), "OUT", "IN", "ERRORS", "MTU", "IDLE", "PEER")}
	for _, r := range rows {
		s.rows = append(s.rows, r.text)
	}
	return s
}

// age drops the small units of a long time.
func age(seconds float64) string {
	if seconds >= 3600 {
		return fmt.Sprintf("%dh", int(seconds/3600))
	}
	return (time.Duration(seconds) * time.Second).String()
}
