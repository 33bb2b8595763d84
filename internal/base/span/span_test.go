package span

import (
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// drawSet returns a set of small numbers, and the same as bits.
func drawSet(t *rapid.T) (Numbers, uint64) {
	var spans Numbers
	var bits uint64
	for range rapid.IntRange(0, 6).Draw(t, "spans") {
		from := rapid.IntRange(0, 50).Draw(t, "from")
		length := rapid.IntRange(1, 12).Draw(t, "length")
		spans, bits = append(spans, Between(from, from+length-1)...), bits|(1<<length-1)<<from
	}
	return Union(spans), bits
}

func TestSetsAgreeWithBits(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		a, inA := drawSet(t)
		b, inB := drawSet(t)
		if a.Overlaps(b) != (inA&inB != 0) {
			t.Fatalf("%v overlaps %v: wrong", a, b)
		}
		for want, set := range map[uint64]Numbers{inA: a, inA &^ inB: a.Minus(b), inA & inB: a.Within(b)} {
			for n := range Number(64) {
				if set.Has(n) != (want>>n&1 == 1) || !slices.Equal(set, Union(slices.Clone(set))) {
					t.Fatalf("of %v and %v: got %v, want %b", a, b, set, want)
				}
			}
		}
	})
}

func TestTheIPVersionsStayApart(t *testing.T) {
	if both := Union(slices.Concat(IPv6, IPv4)); !slices.Equal(both, AnyIP) || !slices.Equal(AnyIP.Minus(IPv4), IPv6) {
		t.Errorf("got %v", both)
	}
	for _, text := range []string{"0.0.0.0/0", "198.18.0.0/15", "198.18.0.1/32", "::/0", "2001:db8::/33"} {
		if got, ok := AsPrefix(OfPrefix(netip.MustParsePrefix(text))); !ok || got.String() != text {
			t.Errorf("%s came back as %v", text, got)
		}
	}
}
