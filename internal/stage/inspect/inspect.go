// Package inspect is the stage that searches payloads for byte patterns.
package inspect

import (
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/coregx/ahocorasick"

	"braid/internal/base/suggest"
	"braid/packet"
	"braid/workers"
)

// maxPatternBytes bounds the automaton, which takes up to 1 KiB for each.
const maxPatternBytes = 32 << 10

var dropInspect = packet.NewDrop("inspect")

func init() { workers.Register("inspect", build) }

type stage struct {
	automaton *ahocorasick.Automaton
	drop      bool
	matched   atomic.Uint64
}

func build(options workers.Options) (workers.Stage, error) {
	s, size := new(stage), 0
	var patterns [][]byte
	for key, values := range options {
		if key != "patterns" && key != "hex" && key != "action" {
			return nil, suggest.Unknown("key", key, []string{"action", "hex", "patterns"})
		}
		for _, value := range values {
			pattern, err := []byte(value), error(nil)
			switch key {
			case "action":
				if s.drop = strings.EqualFold(value, "drop"); !s.drop && !strings.EqualFold(value, "count") {
					return nil, suggest.Unknown("action", value, []string{"count", "drop"})
				}
				continue
			case "hex":
				pattern, err = hex.DecodeString(strings.NewReplacer("0x", "", " ", "", ":", "").Replace(value))
			}
			if err != nil || len(pattern) == 0 {
				return nil, fmt.Errorf("%s: %q is no pattern; give some text, or under hex pairs of digits", key, value)
			}
			patterns, size = append(patterns, pattern), size+len(pattern)
		}
	}
	if size == 0 || size > maxPatternBytes {
		return nil, errors.New(`give from 1 to 32768 bytes of patterns, under "patterns" or "hex"`)
	}
	var err error
	s.automaton, err = ahocorasick.NewBuilder().AddPatterns(patterns).Build()
	return s, err
}

func (s *stage) NewProcessor(int) workers.Processor { return s }

// Filters implements workers.Filter.
func (s *stage) Filters() bool { return s.drop }

// Counts implements workers.Counter.
func (s *stage) Counts() map[string]uint64 {
	return map[string]uint64{"inspect_matched": s.matched.Load()}
}

func (s *stage) Process(batch []*packet.Packet) {
	var matched uint64
	for _, p := range batch {
		// IsMatch looks ahead after each false start, which a sender could make
		// quadratic. Find goes through the payload once.
		if _, found := s.automaton.Find(p.Payload(), 0); found {
			if matched++; s.drop {
				p.Verdict = dropInspect
			}
		}
	}
	if matched > 0 {
		s.matched.Add(matched)
	}
}
