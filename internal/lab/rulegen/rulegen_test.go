package rulegen

import (
	"reflect"
	"slices"
	"testing"

	"braid/internal/base/span"
	"braid/internal/stage/classify"
)

func allows[T span.Point[T]](s span.Set[T], value T) bool { return len(s) == 0 || s.Has(value) }

func (f Flow) has(m classify.Match) bool {
	return allows(m.Protocols, span.Number(f.Protocol)) && allows(m.DstPorts, span.Number(f.DstPort)) &&
		allows(m.SrcPorts, span.Number(f.SrcPort)) && allows(m.Dst, f.Dst) && allows(m.Src, f.Src)
}

func TestTheShareOfFlowsThatMatchIsAsAsked(t *testing.T) {
	for _, rules := range [][]classify.Match{Rules(1, 7), Rules(1000, 1), Rules6(1000, 2)} {
		flows, err := Flows(rules, 2000, 0.3, 1)
		if err != nil {
			t.Fatal(err)
		}
		matching, distinct := 0, map[Flow]bool{}
		for _, f := range flows {
			if distinct[f] = true; slices.ContainsFunc(rules, f.has) {
				matching++
			}
		}
		if matching < 520 || matching > 680 || len(distinct) < 1900 {
			t.Errorf("%d rules: of 2000 flows, %d match and %d differ", len(rules), matching, len(distinct))
		}
	}
}

func TestFlowsGivesUpOnRulesThatMatchEverything(t *testing.T) {
	if _, err := Flows([]classify.Match{{Src: span.IPv4}}, 1, 0, 1); err == nil {
		t.Error("a flow is said to match no rule")
	}
}

func TestTheSeedDecidesTheRules(t *testing.T) {
	if rules := Rules(100, 1); !reflect.DeepEqual(rules, Rules(100, 1)) || reflect.DeepEqual(rules, Rules(100, 2)) {
		t.Error("the rules do not follow the seed")
	}
}
