package fib

import (
	"math/bits"
	"net/netip"
	"sync/atomic"

	"github.com/gaissmai/bart"

	"braid/internal/base/mem"
)

const (
	rootBits = 20
	stride   = 4
	fanOut   = 1 << stride
	maxNodes = 1 << nodeBits
	// lastUpper is the depth of the nodes that finish an address's upper half.
	lastUpper = 64 - stride
	// mostNew is the most nodes that one prefix adds: a fork, one at lastUpper, and its own.
	mostNew = 3

	rootBytes = 8 << rootBits
	keyBytes  = 8 * maxNodes
	trieBytes = rootBytes + keyBytes + 8*fanOut*maxNodes
)

// trie has the prefixes of one family. The root takes an address's first 20
// bits, and each node four more: a node at depth d has the prefixes of d+1 to
// d+4 bits. A prefix is written only to its own node, so a short one is cheap
// however many lie under it.
//
// A node with no prefix and one child is left out, and the child's key says
// which bits were skipped. So that a key is one word, the node at lastUpper is
// never left out on the way to the lower half.
//
// The writer changes it in place. Each single store leaves every address with
// its old or its new answer, and Table.version covers the reuse of nodes.
type trie struct {
	root  *[1 << rootBits]atomic.Uint64
	slots *[maxNodes * fanOut]atomic.Uint64
	// keys has, for each node, the bits above it in its half of the address.
	keys *[maxNodes]atomic.Uint64
	// fallback is the answer of the prefix of length 0.
	fallback atomic.Uint32
	// spilled has the prefixes that came while the nodes were used up.
	spilled sharedSet
	is4     bool

	_ [64]byte // keeps the writer's fields off the readers' cache line
	// prefixes has them all, the spilled ones included.
	prefixes bart.Table[ID]
	spare    []uint32
	// Node 0 stands for none. Those from unused up to limit were never used.
	unused, limit uint32
}

// init gives the trie its trieBytes of memory.
func (t *trie) init(memory []byte, is4 bool) {
	root, keys, slots := memory[:rootBytes], memory[rootBytes:][:keyBytes], memory[rootBytes+keyBytes:]
	// A small trie stays in small pages.
	mem.PreferHuge(slots[mem.HugePage:])
	t.root = (*[1 << rootBits]atomic.Uint64)(mem.Words64(root))
	t.keys = (*[maxNodes]atomic.Uint64)(mem.Words64(keys))
	t.slots = (*[maxNodes * fanOut]atomic.Uint64)(mem.Words64(slots))
	t.is4, t.unused, t.limit = is4, 1, maxNodes
}

// set gives a masked prefix an ID, or with 0 removes it.
func (t *trie) set(p netip.Prefix, id ID) {
	var known bool
	t.prefixes.Modify(p, func(_ ID, found bool) (ID, bool) {
		known = found
		return id, id == 0
	})
	addr, length := BitsOf(p.Addr()), p.Bits()
	switch {
	case !known && id == 0:
	case length == 0:
		t.fallback.Store(uint32(answerOf(id, 0)))
	case length <= rootBits:
		fill(t.root[addr[0]>>(64-rootBits):][:1<<(rootBits-length)], length, t.answerFor(p, id, 0))
	case t.spilled.has(p) || !known && len(t.spare)+int(t.limit-t.unused) < mostNew:
		t.spilled.set(p, id)
	default:
		depth := (length - 1) &^ (stride - 1)
		t.setBelow(&t.root[addr[0]>>(64-rootBits)], rootBits-stride, &addr, length, t.answerFor(p, id, depth))
	}
}

// answerFor returns what belongs in p's slots. If p is being removed, that is
// the next shorter prefix in its node, which is at the given depth.
func (t *trie) answerFor(p netip.Prefix, id ID, depth int) answer {
	if id != 0 {
		return answerOf(id, p.Bits())
	}
	for length := p.Bits() - 1; length > depth; length-- {
		cover := netip.PrefixFrom(p.Addr(), length).Masked()
		if id, ok := t.prefixes.Get(cover); ok && !t.spilled.has(cover) {
			return answerOf(id, length)
		}
	}
	return 0
}

// fill gives an answer to those slots that no prefix longer than length has.
func fill(slots []atomic.Uint64, length int, a answer) {
	for i := range slots {
		if old := slots[i].Load(); answerIn(old).length() <= length {
			slots[i].Store(slotOf(a, linkIn(old)))
		}
	}
}

// setBelow writes a prefix's answer under parent, a slot of a node at depth above.
func (t *trie) setBelow(parent *atomic.Uint64, above int, addr *Bits, length int, a answer) {
	own := (length - 1) &^ (stride - 1)
	deepest := own
	if above < lastUpper {
		deepest = min(own, lastUpper)
	}
	l := t.descend(parent, above, addr, deepest)
	if _, slot := l.pick(addr); l.depth() == own {
		fill(t.slots[slot:][:1<<(own+stride-length)], length, a)
	} else {
		t.setBelow(&t.slots[slot], l.depth(), addr, length, a)
	}
	if a == 0 {
		t.prune(parent, above, l)
	}
}

// descend returns the node after parent on the way to addr. It puts one in if
// there is none, if the present one is below deepest, or if it leads elsewhere.
func (t *trie) descend(parent *atomic.Uint64, above int, addr *Bits, deepest int) link {
	child, depth := linkIn(parent.Load()), deepest
	var path Bits // to the child, in the child's half
	if child != 0 {
		half := child.depth() / 64
		path[half] = t.keys[child.node()].Load() << (64 - child.depth()%64)
		shared := half*64 + bits.LeadingZeros64(path[half]^addr[half])
		if depth = min(deepest, shared&^(stride-1)); depth >= child.depth() {
			return child
		}
	}
	l := linkTo(t.emptyNode(), depth, addr)
	key, _ := l.pick(addr)
	t.keys[l.node()].Store(key)
	if child != 0 {
		_, slot := l.pick(&path)
		t.slots[slot].Store(slotOf(0, child.from(depth)))
	}
	relink(parent, l.from(above))
	return l
}

func relink(slot *atomic.Uint64, l link) { slot.Store(slotOf(answerIn(slot.Load()), l)) }

func (t *trie) slotsOf(node uint32) []atomic.Uint64 { return t.slots[node*fanOut:][:fanOut] }

func (t *trie) emptyNode() (node uint32) {
	last := len(t.spare) - 1
	if last < 0 {
		t.unused++
		return t.unused - 1
	}
	node, t.spare = t.spare[last], t.spare[:last]
	for i := range fanOut {
		if slot := &t.slotsOf(node)[i]; slot.Load() != 0 {
			slot.Store(0)
		}
	}
	return node
}

// prune takes out the node that parent links to, if it has become needless. The
// node keeps its contents until it is reused, since a reader may still be in it.
func (t *trie) prune(parent *atomic.Uint64, above int, l link) {
	var only link
	for i := range fanOut {
		switch slot := t.slotsOf(l.node())[i].Load(); {
		case slot == 0:
		case answerIn(slot) != 0 || only != 0 || l.depth() == lastUpper:
			return
		default:
			only = linkIn(slot)
		}
	}
	relink(parent, only.from(above))
	t.spare = append(t.spare, l.node())
}
