package classify

import "fmt"

// mostBytes bounds what New allocates, what it discards on the way included.
const mostBytes = 256 << 20

var errTooLarge = fmt.Errorf("the rules have so many different ranges of addresses and ports that their look-up "+
	"would take more than %d MB; merge neighbouring ranges, or use fewer long lists that overlap", mostBytes>>20)

// budget is the bytes that may still be allocated.
type budget int

// spend is called before an allocation, and reports whether it may be made.
func (b *budget) spend(bytes int) bool {
	*b -= budget(bytes)
	return *b >= 0
}

// reserve makes room for n more elements of the given size, if the budget allows.
func reserve[T any](b *budget, s *[]T, n, size int) bool {
	if len(*s)+n <= cap(*s) {
		return true
	}
	room := max(2*cap(*s), len(*s)+n)
	if !b.spend(room * size) {
		return false
	}
	*s = append(make([]T, 0, room), *s...)
	return true
}
