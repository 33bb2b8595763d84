package firewall

import (
	"slices"

	"golang.org/x/sys/unix"
)

const (
	// maxSteps bounds a judgement's work, to about a millisecond.
	maxSteps = 50_000
	maxDepth = 16 // of jumps, as in the kernel

	verdictDrop, verdictAccept, verdictQueue = 0, 1, 3
)

// walk is one judgement in progress. Rules write nothing that a later one could
// read, or the flow is refused; so the paths through a chain need no state of
// their own, and one pass covers them all.
type walk struct {
	ruleset *Ruleset
	flow    *Flow
	routes  Routes
	family  families
	view
	budget     int
	judgement  Judgement
	usedRoutes bool

	// survey is the family of a walk that stands for all flows at once. It goes
	// on past what it finds.
	survey families
	found  []Judgement

	// The rest belongs to the rule at hand.
	registers
	// maybe says that some packets may not have come this far in the rule.
	maybe bool
	// loaded names something unknown that differs from packet to packet and has
	// been loaded. depends names one that has left a test undecided.
	loaded, depends string
	verdicts        []verdict
	room            [4]verdict
}

// A step is an expression. It returns false if the rule ends there for all packets.
type step func(*walk) bool

// verdict is a way that a rule may end. With why, it must see every packet.
type verdict struct {
	code  int32
	chain *chain
	why   string
}

// end adds a verdict for the packets that have come this far.
func (w *walk) end(v verdict) bool {
	w.verdicts = append(w.verdicts, v)
	return false
}

func perPacket(why string) step { return func(w *walk) bool { return w.end(verdict{why: why}) } }

// test goes on with the packets for which a condition holds.
func (w *walk) test(holds answer) bool {
	if holds == perhaps {
		w.maybe = true
		if w.loaded != "" {
			w.depends = w.loaded
		}
	}
	w.loaded = ""
	return holds != no
}

func (w *walk) over() bool { return w.judgement.Outcome != Accepted }

// object records a reason not to carry the flow.
func (w *walk) object(c *chain, handle uint64, outcome Outcome, why, depends string) {
	j := Judgement{Outcome: outcome, Table: c.table, Chain: c.name, Handle: handle, Why: why, Depends: depends}
	if w.survey == 0 {
		if !w.over() {
			w.judgement = j
		}
		return
	}
	same := func(k Judgement) bool { return k.Table == j.Table && k.Chain == j.Chain && k.Handle == j.Handle }
	if (outcome == PerPacket || depends != "") && !slices.ContainsFunc(w.found, same) {
		w.found = append(w.found, j)
	}
}

// reach says which packets get to a place: all, or those that depend on something.
type reach struct {
	some    bool
	depends string
}

func (r reach) narrow(depends string) reach {
	if depends == "" {
		depends = r.depends
	}
	return reach{true, depends}
}

func (w *walk) drop(c *chain, handle uint64, r reach) {
	if r.some {
		w.object(c, handle, MayDrop, "may drop packets", r.depends)
	} else {
		w.object(c, handle, Dropped, "drops the packets", "")
	}
}

func (w *walk) base(c *chain, v view) {
	if w.over() || c.families&w.family == 0 {
		return
	}
	w.view = v
	if back, returns := w.chain(c, reach{some: v.unsure}, 0); returns && c.drops {
		w.drop(c, 0, back)
	}
}

// chain runs a chain for the packets that reach it, and says which may return.
func (w *walk) chain(c *chain, r reach, depth int) (back reach, returns bool) {
	comeBack := func(r reach) {
		if returns {
			r = back.narrow(r.depends)
		}
		back, returns = r, true
	}
	for i := range c.rules {
		rule := &c.rules[i]
		if w.budget -= 1 + len(rule.steps); w.budget < 0 || depth > maxDepth {
			w.object(c, rule.handle, PerPacket, "lies beyond more rules than braid follows", "")
			return back, false
		}
		w.known, w.maybe, w.loaded, w.depends, w.verdicts = [registerBytes]byte{}, false, "", "", w.room[:0]
		for _, s := range rule.steps {
			if !s(w) {
				break
			}
		}
		if len(w.verdicts) == 0 {
			continue
		}
		var room [len(w.room)]verdict
		verdicts, goesOn, taken := append(room[:0], w.verdicts...), w.maybe, r
		if w.maybe || len(verdicts) > 1 {
			taken = r.narrow(w.depends)
		}
		next := taken
		for _, v := range verdicts {
			switch {
			case v.why != "":
				w.object(c, rule.handle, PerPacket, v.why, "")
				goesOn, next = true, r
			case v.code == verdictAccept:
			case v.code == verdictDrop:
				w.drop(c, rule.handle, taken)
				next = r // so that a survey does not blame the rules that follow
			case v.code == unix.NFT_RETURN:
				comeBack(taken)
			case v.code == unix.NFT_JUMP:
				if after, ok := w.chain(v.chain, taken, depth+1); ok {
					goesOn, next = true, after
				}
			case v.code == unix.NFT_GOTO:
				if after, ok := w.chain(v.chain, taken, depth+1); ok {
					comeBack(after)
				}
			default:
				goesOn = true
			}
			if w.over() {
				return back, false
			}
		}
		if !goesOn {
			return back, returns
		}
		r = next
	}
	comeBack(r)
	return back, true
}

func (t *table) verdict(a attributes) verdict {
	v := verdict{code: int32(a.number(unix.NFTA_VERDICT_CODE))}
	switch {
	case v.code == unix.NFT_JUMP || v.code == unix.NFT_GOTO:
		v.chain = t.chain(a.text(unix.NFTA_VERDICT_CHAIN))
	case v.code&0xff == verdictQueue:
		v.why = effects["queue"]
	case v.code > verdictAccept || v.code < unix.NFT_RETURN:
		v.why = "has a verdict that braid does not know"
	}
	return v
}
