package classify

import "math/bits"

const (
	// blockRules is how many rules are tested together.
	blockRules = 1024
	// mostBlocks is the width of a record's summary.
	mostBlocks = 32
	rowBytes   = blockRules / 8
)

// row has a bit for each rule of a block.
type row [blockRules / 64]uint64

// set names a set of rules. If there is one block, it is the offset of a row in
// bytes. Otherwise it is the index of a record. Set 0 has every rule.
type set uint32

// sets stores a table's sets of rules. The sets share the rows that they have in
// common, which keeps the rows from growing with the square of the rules.
type sets struct {
	rules, blocks int
	rows          []row
	// A record is a summary, with a bit for each block in which the set has a rule,
	// and then the offset of each block's row.
	records []uint32
	// classes has the class of each rule. From the last rule up to and including
	// the first place after the last block, it has the class for no match.
	classes []uint16
}

// pickPortable writes, at each probe's index, the class of the first rule that
// is in the sets of all its fields.
func pickPortable(s *sets, fields field, probes []probe, classes []uint16) {
	for i := range probes {
		q := &probes[i]
		classes[q.index] = s.classes[s.first(q.sets[:fields])]
	}
}

func (s *sets) first(of []set) int {
	if s.blocks == 1 {
		return s.firstInBlock(of)
	}
	summary := ^uint32(0)
	for _, record := range of {
		summary &= s.records[record]
	}
	var rows [allFields]set
	for ; summary != 0; summary &= summary - 1 {
		block := bits.TrailingZeros32(summary)
		for f, record := range of {
			rows[f] = set(s.records[int(record)+1+block])
		}
		if rule := s.firstInBlock(rows[:len(of)]); rule < blockRules {
			return block*blockRules + rule
		}
	}
	return s.blocks * blockRules
}

// firstInBlock returns blockRules if the rows have no rule in common.
func (s *sets) firstInBlock(rows []set) int {
	a, b := &s.rows[rows[src]/rowBytes], &s.rows[rows[dst]/rowBytes]
	for i := range a {
		if word := a[i] & b[i]; word != 0 {
			for _, offset := range rows[addressFields:] {
				word &= s.rows[offset/rowBytes][i]
			}
			if word != 0 {
				return 64*i + bits.TrailingZeros64(word)
			}
		}
	}
	return blockRules
}
