package classify

// portTable finds a port's set in two steps. A flat table would take 256 KB of
// the cache, since source ports are spread over all of it.
type portTable struct {
	// byUpper has a page for each upper byte. Neighbours with one set share a page.
	byUpper [256]*[256]set
}

func (t *portTable) find(port uint16) set { return t.byUpper[port>>8][uint8(port)] }

func (t *portTable) fill(pieces []piece) {
	var plain *[256]set // the page before, if it is all of the present piece
	for upper := range t.byUpper {
		first, n := uint64(upper)<<8, 1
		for n < len(pieces) && pieces[n].from.low < first+256 {
			n++
		}
		page := plain
		if n > 1 || plain == nil {
			page = new([256]set)
			fill(page[:], first, pieces[:n])
		}
		if t.byUpper[upper], plain = page, nil; n == 1 {
			plain = page
		}
		pieces = pieces[n-1:]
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
