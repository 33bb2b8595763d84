package mirror

import (
	"iter"
	"net/netip"
	"slices"

	"braid/internal/stage/fib"
	"braid/telemetry"
)

// Tables returns the sizes of the tables, and how often they were read anew.
func (m *Mirror) Tables() telemetry.Tables {
	m.mu.Lock()
	defer m.mu.Unlock()
	t := telemetry.Tables{Neighbours: len(m.neighbours), Resyncs: m.resyncs.Load(), Overruns: m.overruns.Load()}
	t.Routes4, t.Routes6 = m.table.Size()
	return t
}

// Match returns the longest prefix that has the address, or the zero Prefix.
func (m *Mirror) Match(addr netip.Addr) netip.Prefix {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.table.Match(addr)
}

// All yields a copy of the table, in order, so that a slow reader holds up nothing.
func (m *Mirror) All() iter.Seq2[netip.Prefix, *fib.Route] {
	type entry struct {
		prefix netip.Prefix
		route  *fib.Route
	}
	m.mu.Lock()
	ipv4, ipv6 := m.table.Size()
	entries := make([]entry, 0, ipv4+ipv6)
	for prefix, id := range m.table.All() {
		entries = append(entries, entry{prefix, m.table.Route(id)})
	}
	m.mu.Unlock()
	slices.SortFunc(entries, func(a, b entry) int { return a.prefix.Compare(b.prefix) })
	return func(yield func(netip.Prefix, *fib.Route) bool) {
		for _, e := range entries {
			if !yield(e.prefix, e.route) {
				return
			}
		}
	}
}
