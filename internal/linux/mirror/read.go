package mirror

import (
	"cmp"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"braid/internal/stage/fib"
	"braid/telemetry"
)

// Tables returns the sizes of the tables, and how often they were read anew.
func (m *Mirror) Tables() telemetry.Tables {
	m.mu.Lock()
	defer m.mu.Unlock()
	t := telemetry.Tables{Resyncs: m.resyncs.Load(), Overruns: m.overruns.Load()}
	for n := range m.neighbours {
		if !n.Failed() {
			t.Neighbours++
		}
	}
	for number, table := range m.tables {
		if ipv4, ipv6 := table.Size(); number != unix.RT_TABLE_LOCAL {
			t.Routes4, t.Routes6 = t.Routes4+ipv4, t.Routes6+ipv6
		}
	}
	return t
}

// Entry is a route in one of the tables.
type Entry struct {
	// Table is 0 for the main and the local table.
	Table  uint32
	Prefix netip.Prefix
	*fib.Route
}

func shownAs(table uint32) uint32 {
	if table == unix.RT_TABLE_MAIN || table == unix.RT_TABLE_LOCAL {
		return 0
	}
	return table
}

// Match returns the route for an address, by the rules that ask about nothing else.
func (m *Mirror) Match(addr netip.Addr) Entry {
	f := fib.OwnFlow(netip.Addr{}, addr)
	f.Iif = 0
	route, table := m.routing.Rules(fib.Family(f.V6)).Lookup(&f)
	m.mu.Lock()
	defer m.mu.Unlock()
	for number, t := range m.tables {
		if t == table {
			return Entry{shownAs(number), table.Match(addr), route}
		}
	}
	return Entry{Route: route}
}

// All returns a copy of the tables, in order, so that a slow reader holds up nothing.
func (m *Mirror) All() (entries []Entry) {
	m.mu.Lock()
	for number, table := range m.tables {
		if ipv4, ipv6 := table.Size(); number != unix.RT_TABLE_LOCAL {
			entries = slices.Grow(entries, ipv4+ipv6)
			for prefix, id := range table.All() {
				entries = append(entries, Entry{shownAs(number), prefix, table.Route(id)})
			}
		}
	}
	m.mu.Unlock()
	slices.SortFunc(entries, func(a, b Entry) int { return cmp.Or(cmp.Compare(a.Table, b.Table), a.Prefix.Compare(b.Prefix)) })
	return entries
}
