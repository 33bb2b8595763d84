package inspect

import (
	"encoding/hex"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"braid/internal/lab/frames"
	"braid/packet"
	"braid/workers"
)

func TestFindsWhatContainsFinds(t *testing.T) {
	text := func(least, most int) *rapid.Generator[string] {
		return rapid.StringOfN(rapid.SampledFrom([]rune("ab\x00é")), least, most, -1)
	}
	rapid.Check(t, func(t *rapid.T) {
		patterns, payload := rapid.SliceOfN(text(1, 6), 1, 5).Draw(t, "patterns"), text(0, 200).Draw(t, "payload")
		s, err := build(workers.Options{"patterns": patterns[1:], "hex": {hex.EncodeToString([]byte(patterns[0]))}, "action": {"drop"}})
		if err != nil {
			t.Fatal(err)
		}
		p := frames.Packet(frames.Spec{Src: "198.18.0.2:1", Dst: "198.18.1.2:2", TCP: rapid.Bool().Draw(t, "tcp"), Payload: []byte(payload)}.Bytes())
		s.NewProcessor(0).Process([]*packet.Packet{p})
		want := slices.ContainsFunc(patterns, func(pattern string) bool { return strings.Contains(payload, pattern) })
		if counted := s.(workers.Counter).Counts()["inspect_matched"]; (p.Verdict == dropInspect) != want || (counted == 1) != want {
			t.Fatalf("%v, and %d counted", p.Verdict, counted)
		}
	})
}
