package telemetry

// Firewall describes the connections that braid carries for the host's firewall and NAT.
type Firewall struct {
	NAT bool `json:"nat"`
	// Unreadable, if it is set, says why all transit traffic is left to Linux.
	Unreadable string `json:"unreadable,omitempty"`
	// Known is the connections in braid's table, which has room for Capacity.
	Capacity int `json:"capacity"`
	Known    int `json:"known"`
	// Carried is those of which braid forwards either direction. Left has the other judged ones, by reason.
	Carried int            `json:"carried"`
	Left    map[string]int `json:"left_to_linux"`
	// Refused counts the times that the table was full, Overruns those that
	// conntrack's events were lost, and Rulesets the changes of the ruleset.
	Refused  uint64 `json:"refused"`
	Overruns uint64 `json:"overruns"`
	Rulesets uint64 `json:"rulesets"`
}

func (out emitter) firewall(f *Firewall) {
	if f == nil {
		return
	}
	const help = "Connections that braid knows, by who carries them, and why."
	out.gauge("connections", help, float64(f.Carried), "carrier", "braid", "reason", "accepted")
	for reason, n := range f.Left {
		out.gauge("connections", help, float64(n), "carrier", "linux", "reason", reason)
	}
	out.gauge("firewall_unreadable", "1 while all transit traffic is left to Linux, as braid cannot read the ruleset.", truth(f.Unreadable != ""))
	out.gauge("connection_table_entries", "Connections in braid's table.", float64(f.Known))
	out.gauge("connection_table_capacity", "The most connections that braid's table holds.", float64(f.Capacity))
	out.counter("connection_table_refusals", "Times that a connection found braid's table full.", f.Refused)
	out.counter("conntrack_overruns", "Times that conntrack's events were lost.", f.Overruns)
	out.counter("firewall_changes", "Changes of the host's ruleset.", f.Rulesets)
}

// FastShare returns the share of the packets since an earlier snapshot that braid has sent
// itself, of all that it has sent or handed to Linux. With no packets it is 1.
func (s *Snapshot) FastShare(since *Snapshot) float64 {
	count := func(s *Snapshot) (sent, punted uint64) {
		for _, p := range s.Ports {
			sent += p.TxPackets
		}
		for _, n := range s.Punted {
			punted += n
		}
		return sent, punted
	}
	sent, punted := count(s)
	sentBefore, puntedBefore := count(since)
	if punted == puntedBefore {
		return 1
	}
	return float64(sent-sentBefore) / float64(sent-sentBefore+punted-puntedBefore)
}
