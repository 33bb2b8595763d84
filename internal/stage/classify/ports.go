package classify

const pagePorts = 32

// portTable finds a port's set in two steps. A flat table would take 256 KB of
// the cache, since source ports are spread over all of it.
type portTable struct {
	// pages has the place in sets of each page. Neighbours with one set share a page.
	pages [1 << 16 / pagePorts]uint16
	sets  []set
}

func (t *portTable) find(port uint16) set {
	return t.sets[uint(t.pages[uint(port)/pagePorts])+uint(port)%pagePorts]
}

func (t *portTable) fill(pieces []piece) {
	t.sets = make([]set, 0, min(2*len(pieces), len(t.pages))*pagePorts)
	plain := false // the last page is all of the present piece
	for page := range t.pages {
		first, n := uint64(page*pagePorts), 1
		for n < len(pieces) && pieces[n].from.low < first+pagePorts {
			n++
		}
		if at := len(t.sets); n > 1 || !plain {
			t.sets = t.sets[:at+pagePorts]
			fill(t.sets[at:], first, pieces[:n])
		}
		t.pages[page], plain, pieces = uint16(len(t.sets)-pagePorts), n == 1, pieces[n-1:]
	}
}

// fill writes the set of each number from first on. No piece may begin past the end.
func fill(sets []set, first uint64, pieces []piece) {
	for i := len(pieces) - 1; i >= 0; i-- {
		from := max(pieces[i].from.low, first) - first
		for j := range sets[from:] {
			sets[int(from)+j] = pieces[i].set
		}
		sets = sets[:from]
	}
}
