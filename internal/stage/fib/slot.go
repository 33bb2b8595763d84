package fib

// A slot of a trie is one word, with an answer above a link. Either may be 0.
//
//	| ID 18 | length 8 | node 19 | end of key 12 | half 1 | shift 4 | linked 1 | far 1 |
type (
	// answer is the ID and the length of the node's longest prefix for the slot.
	answer uint32
	// link leads to the next node. It has the end of that node's key, so that a
	// reader needs the key itself only after a long skip.
	link uint64
)

const (
	// far says that the link skips more than checkBits.
	far    link = 1 << 0
	linked link = 1 << 1

	checkAt, checkBits = 7, 12
	nodeAt, nodeBits   = checkAt + checkBits, 19
	answerAt           = nodeAt + nodeBits
)

func slotOf(a answer, l link) uint64 { return uint64(a)<<answerAt | uint64(l) }
func answerIn(slot uint64) answer    { return answer(slot >> answerAt) }
func linkIn(slot uint64) link        { return link(slot % (1 << answerAt)) }

func answerOf(id ID, length int) answer { return answer(id)<<8 | answer(length) }
func (a answer) id() ID                 { return ID(a>>8) & idMask }
func (a answer) length() int            { return int(uint8(a)) }

// linkTo returns the link to a node at the given depth on the way to addr. With
// its bits flipped, the depth is the half of the address and the shift in it.
func linkTo(node uint32, depth int, addr *Bits) link {
	l := link(node)<<nodeAt | link(depth^lastUpper) | linked
	key, _ := l.pick(addr)
	return l | link(key%(1<<checkBits))<<checkAt
}

// from returns the link as a node at depth above must have it.
func (l link) from(above int) link {
	if l != 0 && l.depth()-above-stride > checkBits {
		return l | far
	}
	return l &^ far
}

func (l link) node() uint32 { return uint32(l>>nodeAt) % maxNodes }
func (l link) depth() int   { return int(l&(64|lastUpper) ^ lastUpper) }

// pick returns the key that the node must have to hold addr, and addr's slot in it.
func (l link) pick(addr *Bits) (key uint64, slot uint32) {
	upTo := addr[l>>6&1] >> (l & lastUpper)
	return upTo >> stride, l.node()*fanOut + uint32(upTo%fanOut)
}

// follows is 1 if there is a link and its key ends as this one does, and
// otherwise 0. It is a number so that a caller can count without a branch.
func (l link) follows(key uint64) uint {
	differ := (uint64(l>>checkAt) ^ key) % (1 << checkBits)
	return uint((differ - 1) >> 63 & uint64(l/linked))
}
