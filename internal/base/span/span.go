// Package span has sets of numbers and of addresses, kept as sorted ranges.
package span

import (
	"cmp"
	"slices"
)

// Point is a value that has an order and neighbours. Next and Prev need not make
// sense at the ends of the values, or between IPv4 and IPv6.
type Point[T comparable] interface {
	comparable
	Compare(T) int
	Next() T
	Prev() T
}

// Span is the points from From to To, both included.
type Span[T Point[T]] struct{ From, To T }

// Set is spans in rising order that neither overlap nor touch.
type Set[T Point[T]] []Span[T]

// Number is an int that is a Point.
type Number int

// Compare implements Point.
func (n Number) Compare(o Number) int { return cmp.Compare(n, o) }

// Next implements Point.
func (n Number) Next() Number { return n + 1 }

// Prev implements Point.
func (n Number) Prev() Number { return n - 1 }

// Numbers is a set of numbers.
type Numbers = Set[Number]

// Between returns the set of the numbers from one to another.
func Between(from, to int) Numbers { return Numbers{{Number(from), Number(to)}} }

// Union returns the set of all points in the spans. It reuses their memory.
func Union[T Point[T]](spans []Span[T]) Set[T] {
	slices.SortFunc(spans, func(a, b Span[T]) int { return a.From.Compare(b.From) })
	set := spans[:0]
	for _, s := range spans {
		if last := len(set) - 1; last < 0 || s.From.Compare(set[last].To) > 0 && s.From != set[last].To.Next() {
			set = append(set, s)
		} else if s.To.Compare(set[last].To) > 0 {
			set[last].To = s.To
		}
	}
	return set
}

// from returns the spans that end at p or later.
func (s Set[T]) from(p T) Set[T] {
	if len(s) == 0 || s[0].To.Compare(p) >= 0 {
		return s
	}
	i, _ := slices.BinarySearchFunc(s, p, func(s Span[T], p T) int { return s.To.Compare(p) })
	return s[i:]
}

// Has reports whether p is in the set.
func (s Set[T]) Has(p T) bool {
	s = s.from(p)
	return len(s) > 0 && s[0].From.Compare(p) <= 0
}

// Overlaps reports whether the sets have a point in common.
func (s Set[T]) Overlaps(o Set[T]) bool {
	for _, a := range s {
		if o = o.from(a.From); len(o) > 0 && o[0].From.Compare(a.To) <= 0 {
			return true
		}
	}
	return false
}

// Minus returns the points of s that are not in o.
func (s Set[T]) Minus(o Set[T]) (rest Set[T]) {
spans:
	for _, a := range s {
		o = o.from(a.From)
		for _, b := range o {
			if b.From.Compare(a.To) > 0 {
				break
			}
			if b.From.Compare(a.From) > 0 {
				rest = append(rest, Span[T]{a.From, b.From.Prev()})
			}
			if b.To.Compare(a.To) >= 0 {
				continue spans
			}
			a.From = b.To.Next()
		}
		rest = append(rest, a)
	}
	return rest
}

// Within returns the points of s that are in o too.
func (s Set[T]) Within(o Set[T]) Set[T] { return s.Minus(s.Minus(o)) }

// Or returns s, or otherwise if s is empty.
func (s Set[T]) Or(otherwise Set[T]) Set[T] {
	if len(s) == 0 {
		return otherwise
	}
	return s
}
