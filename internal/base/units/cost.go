package units

import (
	"fmt"
	"strings"
)

// Cost is the time that a packet takes, in nanoseconds.
type Cost struct {
	Fixed, PerByte float64
}

// Of returns the cost of a packet of the given length.
func (c Cost) Of(length int) float64 { return c.Fixed + c.PerByte*float64(length) }

// Scale returns the cost multiplied by k.
func (c Cost) Scale(k float64) Cost { return Cost{c.Fixed * k, c.PerByte * k} }

// ParseCost reads "5us", "6ns/byte" or "2us+3ns/byte".
func ParseCost(text string) (Cost, error) {
	var c Cost
	for term := range strings.SplitSeq(text, "+") {
		amount, per, perByte := strings.Cut(term, "/")
		ns, err := nanoseconds(amount)
		switch per = strings.TrimSpace(per); {
		case err != nil, perByte && !strings.EqualFold(per, "byte") && per != "B":
			return Cost{}, fmt.Errorf("%q is not a cost; write it like 5us, 6ns/byte or 2us+3ns/byte", text)
		case perByte:
			c.PerByte += ns
		default:
			c.Fixed += ns
		}
	}
	return c, nil
}
