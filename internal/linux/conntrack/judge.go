package conntrack

import (
	"errors"
	"time"

	"braid/internal/linux/firewall"
	"braid/internal/stage/track"
	"braid/packet"
)

// routes notes that routes matter before it looks at them, so that no change slips between.
type routes struct{ *Follower }

func (r routes) AddressType(q firewall.Lookup) (uint8, bool) {
	r.usedRoutes.Store(true)
	return r.config.Router.AddressType(q)
}

func (r routes) RouteDevice(q firewall.Lookup) (int, bool) {
	r.usedRoutes.Store(true)
	return r.config.Router.RouteDevice(q)
}

func version(t track.Tuple) int {
	if t.Src.Addr().Is4() {
		return 4
	}
	return 6
}

// asks reports whether conntrack's entry for a tuple matters. A NAT chain goes on
// translating old entries after the last rule that needs conntrack is gone.
func (h *host) asks(t track.Tuple) bool {
	return h.ruleset.Conntrack(version(t)) || h.ruleset.NAT(version(t))
}

// stateless reports whether the ruleset alone decides about a query's flow.
func (h *host) stateless(q *query) bool {
	return !h.ruleset.Conntrack(version(q.tuple)) && (!q.found || !q.entry.translated())
}

// decision is a verdict on one direction, with its grounds.
type decision struct {
	verdict packet.Verdict
	out     track.Side
	why     string
	rule    firewall.Judgement
}

// decide judges the direction that arrives with a tuple, given the answer to a
// query about its connection.
func (f *Follower) decide(h *host, q *query, arrives track.Tuple, in track.Side) decision {
	flow := firewall.Flow{Arrives: arrives, Leaves: arrives, In: f.config.Router.Device(int(in.Index)), FromIPsec: in.IPsec}
	if e := &q.entry; !h.stateless(q) {
		if d := h.fitness(q, arrives); d.verdict != packet.Forward {
			return d
		}
		flow.Leaves, flow.Conntrack = e.tuples[1-e.direction(arrives)].Reverse(), e.seenBy(arrives)
	}
	out, ok := f.config.Router.Egress(in, arrives, flow.Leaves)
	if ok {
		flow.Out, flow.ToIPsec = f.config.Router.Device(int(out.Index)), out.IPsec
	}
	if flow.In == nil || flow.Out == nil {
		d := decision{verdict: track.PuntNoEgress, why: "its route is not one that braid forwards by"}
		if h.Marks {
			d.why += `, or depends on a rule that marks packets, which "braid doctor" names`
		}
		return d
	}
	d := decision{out: out, rule: f.judge(h, &flow)}
	switch d.rule.Outcome {
	case firewall.Accepted:
	case firewall.PerPacket:
		d.verdict = track.PuntRule
	default:
		d.verdict = track.PuntMayDrop
	}
	return d
}

// fitness says whether the entry lets a direction be carried, whatever the rules.
func (h *host) fitness(q *query, arrives track.Tuple) decision {
	switch e, v := &q.entry, version(arrives); {
	case !q.found:
		return decision{verdict: track.PuntNew, why: "conntrack has no entry for it"}
	case e.special:
		return decision{verdict: track.PuntSpecial, why: "its conntrack entry has a helper, a zone, an offload or the like"}
	case e.translated() && (!h.ruleset.NAT(v) || !h.ruleset.Conntrack(v)):
		return decision{verdict: track.PuntSpecial, why: "its conntrack entry has a translation, but the ruleset no longer has NAT"}
	case e.isTCP() && e.tcpState > tcpEstablished && e.tcpState <= tcpClosed:
		return decision{verdict: track.PuntClosing, why: "it is closing"}
	case e.isTCP() && e.tcpState != tcpEstablished, !e.is(firewall.StatusSeenReply) && (e.isTCP() || e.direction(arrives) == 1):
		return decision{verdict: track.PuntNew, why: "conntrack has not seen it established"}
	}
	return decision{}
}

// seenBy returns the entry as rules see it for a packet that arrives with the tuple.
func (e *entry) seenBy(arrives track.Tuple) firewall.Conntrack {
	c := firewall.Conntrack{State: firewall.New, Reply: e.direction(arrives) == 1, Status: e.status, Mark: e.mark, Labels: e.labels}
	if c.Reply || e.is(firewall.StatusSeenReply) {
		c.State = firewall.Established
		c.Status |= firewall.StatusSeenReply
	}
	return c
}

// judge judges a new flow as established too, since a reply may make it so at any time.
func (f *Follower) judge(h *host, flow *firewall.Flow) firewall.Judgement {
	j := h.ruleset.Judge(flow, routes{f})
	if j.Outcome != firewall.Accepted || flow.Conntrack.State != firewall.New {
		return j
	}
	flow.Conntrack.State = firewall.Established
	flow.Conntrack.Status |= firewall.StatusSeenReply
	later := h.ruleset.Judge(flow, routes{f})
	later.UsedRoutes = later.UsedRoutes || j.UsedRoutes
	return later
}

// ask answers one query for a caller other than Run.
func (f *Follower) ask(h *host, q *query) error {
	if h.Unreadable != "" {
		return errors.New(h.Unreadable)
	}
	if !h.asks(q.tuple) {
		return nil
	}
	f.mutex.Lock()
	defer f.mutex.Unlock()
	return f.side.exchange([]*query{q})
}

// Explain says in words why the plain packets that arrive with a tuple stay with
// Linux. It returns "" if nothing in conntrack or the ruleset keeps them there.
func (f *Follower) Explain(arrives track.Tuple, in track.Side) string {
	h, q := f.host.Load(), query{tuple: arrives}
	if err := f.ask(h, &q); err != nil {
		return err.Error()
	}
	d := f.decide(h, &q, arrives, in)
	if d.rule.Outcome != firewall.Accepted {
		return d.rule.String()
	}
	return d.why
}

// SA describes the outer packets of an IPsec SA.
type SA struct {
	// Tuple is as on the wire: ESP with ports of 0, or UDP.
	Tuple   track.Tuple
	Inbound bool
	// Device is the index of the interface that the packets come or go by.
	Device int
	// Used says that braid has carried some since the last call, so that their
	// conntrack entry is to be kept alive.
	Used bool
}

// SAJudgement says whether braid may handle an SA's outer packets.
type SAJudgement struct {
	// Why is empty if it may.
	Why string
	// Unseen says that conntrack has no entry for them, so that they were judged in
	// every state, and as if no NAT rule would translate them.
	Unseen bool
}

// JudgeSA judges an SA's outer packets. No event is followed for them, so call it
// twice a second and after each change.
func (f *Follower) JudgeSA(sa SA) SAJudgement {
	h, q := f.host.Load(), query{tuple: sa.Tuple}
	err := f.askEither(h, &q)
	flow := firewall.Flow{Arrives: sa.Tuple, Leaves: sa.Tuple}
	device := f.config.Router.Device(sa.Device)
	if flow.Out = device; sa.Inbound {
		flow.In, flow.Out = device, nil
	}
	states, unseen := []firewall.Conntrack{{}}, false
	switch e := &q.entry; {
	case err != nil:
		return SAJudgement{Why: err.Error()}
	case device == nil:
		return SAJudgement{Why: "the interface of its outer packets is not known"}
	case h.stateless(&q):
	case !q.found:
		states, unseen = []firewall.Conntrack{{State: firewall.New, Unseen: true}, {State: firewall.Established, Reply: true, Unseen: true}}, true
	case e.special || e.translated():
		return SAJudgement{Why: "conntrack translates its outer packets, or gives them a helper or a zone"}
	default:
		states[0] = e.seenBy(sa.Tuple)
	}
	for _, flow.Conntrack = range states {
		if j := f.judge(h, &flow); j.Outcome != firewall.Accepted {
			return SAJudgement{j.String(), unseen}
		}
	}
	if timeout := h.timeouts.of(&q.entry, q.entry.is(firewall.StatusAssured)); sa.Used && q.found && q.entry.timeout < timeout-time.Second {
		q.change.timeout = timeout
		_ = f.ask(h, &q) // the next call shows what came of it
	}
	return SAJudgement{Unseen: unseen}
}

// askEither tries the reverse tuple too. A translated entry has only one of the two.
func (f *Follower) askEither(h *host, q *query) error {
	if err := f.ask(h, q); err != nil || q.found {
		return err
	}
	q.tuple = q.tuple.Reverse()
	return f.ask(h, q)
}
