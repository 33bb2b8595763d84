package firewall

import (
	"bytes"
	"cmp"
	"slices"
	"sort"

	"golang.org/x/sys/unix"
)

const (
	setDescFields, fieldLength           = 2, 1
	setExpression, setExpressions        = 17, 18
	elementKeyEnd, elementExpressions    = 10, 11
	elementCatchAll                      = 2
	mostScannedElements, mostMapVerdicts = 1024, 64
)

type set struct {
	name              string
	keySize, dataSize int
	objects           int   // the type of object that it maps to
	fields            []int // the offsets at which the key's fields end
	intervals         bool
	consulted         bool
	// dynamic says that packets add elements, so that no copy is to be trusted.
	dynamic bool
	// stateful says that an element may have a limit or the like.
	stateful bool
	// elements are sorted and disjoint, unless they are boxes of several ranges.
	elements []element
	boxes    bool
	catchAll *element
}

type element struct {
	low, high, data []byte
	verdict         verdict
	// An element that expires does so with no event.
	expires, stateful bool
}

// stateful reports whether an expression, or one in a list, does more than count.
func stateful(one, list attributes) bool {
	matters := func(a attributes) bool {
		name := a.text(unix.NFTA_EXPR_NAME)
		return name != "counter" && name != "last"
	}
	for _, a := range list.each {
		if matters(a) {
			return true
		}
	}
	return one != nil && matters(one)
}

func (s *set) describe(a attributes) {
	s.keySize, s.dataSize = a.size(unix.NFTA_SET_KEY_LEN), a.size(unix.NFTA_SET_DATA_LEN)
	s.objects, s.intervals = a.number(unix.NFTA_SET_OBJ_TYPE), a.number(unix.NFTA_SET_FLAGS)&unix.NFT_SET_INTERVAL != 0
	s.stateful = stateful(a.get(setExpression), a.get(setExpressions))
	end := 0
	for _, field := range a.get(unix.NFTA_SET_DESC).get(setDescFields).each {
		end = min(end+(field.size(fieldLength)+3)&^3, s.keySize)
		s.fields = append(s.fields, end)
	}
	if end < s.keySize {
		s.fields = append(s.fields, s.keySize)
	}
}

func (s *set) fill(t *table, lists []object) {
	var ends [][]byte
	for _, list := range lists {
		for _, a := range list.get(unix.NFTA_SET_ELEM_LIST_ELEMENTS).each {
			data := a.get(unix.NFTA_SET_ELEM_DATA)
			e := element{
				low: padded(a.data(unix.NFTA_SET_ELEM_KEY), s.keySize), data: data.get(unix.NFTA_DATA_VALUE),
				expires:  a.has(unix.NFTA_SET_ELEM_EXPIRATION),
				stateful: stateful(a.get(unix.NFTA_SET_ELEM_EXPR), a.get(elementExpressions)),
			}
			if v := data.get(unix.NFTA_DATA_VERDICT); v != nil {
				e.verdict = t.verdict(v)
			}
			if e.high = e.low; a.has(elementKeyEnd) {
				e.high, s.boxes = padded(a.data(elementKeyEnd), s.keySize), true
			}
			s.stateful = s.stateful || e.stateful
			switch flags := a.number(unix.NFTA_SET_ELEM_FLAGS); {
			case flags&elementCatchAll != 0:
				s.catchAll = &e
			case flags&unix.NFT_SET_ELEM_INTERVAL_END != 0:
				ends = append(ends, e.low)
			default:
				s.elements = append(s.elements, e)
			}
		}
	}
	slices.SortFunc(s.elements, func(a, b element) int { return bytes.Compare(a.low, b.low) })
	if s.boxes || s.intervals && len(s.fields) > 1 {
		s.boxes = true
		return
	}
	if s.fields = []int{s.keySize}; s.intervals {
		s.closeIntervals(ends)
	}
}

// closeIntervals ends each element just before the next start or end.
func (s *set) closeIntervals(bounds [][]byte) {
	for _, e := range s.elements {
		bounds = append(bounds, e.low)
	}
	slices.SortFunc(bounds, bytes.Compare)
	for i := range s.elements {
		e := &s.elements[i]
		e.high = make([]byte, s.keySize)
		if next := sort.Search(len(bounds), func(i int) bool { return bytes.Compare(bounds[i], e.low) > 0 }); next < len(bounds) {
			copy(e.high, bounds[next])
		}
		for at := s.keySize - 1; at >= 0; at-- {
			if e.high[at]--; e.high[at] != 0xff {
				break
			}
		}
	}
}

// find appends the elements that a key may match, and says whether it matches
// one. It fails if it cannot list them.
func (s *set) find(w *walk, key bits, hits []*element) (_ []*element, found answer, ok bool) {
	candidates := s.elements
	if !s.boxes {
		from := sort.Search(len(candidates), func(i int) bool { return key.compare(0, candidates[i].high) <= 0 })
		to := sort.Search(len(candidates), func(i int) bool { return key.compare(0xff, candidates[i].low) < 0 })
		candidates = candidates[from:max(from, to)]
	}
	if s.dynamic || len(candidates) > mostScannedElements && !key.certain() || len(candidates) > w.budget {
		return nil, perhaps, false
	}
	w.budget -= len(candidates)
	consider := func(e *element, matches answer) {
		if matches != no {
			if hits = append(hits, e); e.expires {
				matches, w.loaded = perhaps, "an element of "+s.name+" that expires"
			}
			found = max(found, matches)
		}
	}
	for i := range candidates {
		e, matches, from := &candidates[i], yes, 0
		for _, to := range s.fields {
			if matches = min(matches, key.slice(from, to).within(e.low[from:to], e.high[from:to])); matches == no {
				break
			}
			from = to
		}
		consider(e, matches)
	}
	if s.catchAll != nil && found != yes {
		consider(s.catchAll, yes)
	}
	return hits, found, true
}

func (t *table) lookup(a attributes) step {
	s, from, to := t.set(a.text(unix.NFTA_LOOKUP_SET)), a.register(unix.NFTA_LOOKUP_SREG), a.register(unix.NFTA_LOOKUP_DREG)
	s.consulted = true
	invert, maps := a.number(unix.NFTA_LOOKUP_FLAGS)&unix.NFT_LOOKUP_F_INV != 0, a.has(unix.NFTA_LOOKUP_DREG)
	decides := maps && a.number(unix.NFTA_LOOKUP_DREG) == unix.NFT_REG_VERDICT
	changing := s.name + ", which packets add to"
	return func(w *walk) bool {
		var room [4]*element
		hits, found, listed := s.find(w, w.at(from, s.keySize), room[:0])
		if s.dynamic {
			w.loaded = changing
		}
		switch {
		case !listed && s.stateful || slices.ContainsFunc(hits, func(e *element) bool { return e.stateful }):
			return w.end(verdict{why: "has a limit or a quota in " + s.name})
		case !listed && decides:
			return w.end(verdict{why: "takes its verdict from " + s.name + ", which is too large to follow"})
		}
		loaded := w.loaded
		switch {
		case !w.test(found.unless(invert)):
			return false
		case decides:
			if len(hits) > 1 {
				w.depends = cmp.Or(loaded, w.depends)
			}
			return w.decideAmong(hits)
		case !maps:
			return true
		case len(hits) == 1:
			return w.set(to, hits[0].data)
		}
		w.loaded = loaded
		return w.forget(to, s.dataSize)
	}
}

// decideAmong applies the verdicts of all the elements that may have matched.
func (w *walk) decideAmong(hits []*element) (goesOn bool) {
	for _, e := range hits {
		if !slices.Contains(w.verdicts[:min(len(w.verdicts), mostMapVerdicts)], e.verdict) && w.decide(e.verdict) {
			goesOn = true
		}
	}
	// Some packets then go on to the next rule.
	w.maybe = w.maybe || goesOn && len(w.verdicts) > 0
	return goesOn
}
