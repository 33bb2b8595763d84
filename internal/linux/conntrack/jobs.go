package conntrack

import (
	"time"

	"braid/internal/linux/firewall"
	"braid/internal/stage/track"
	"braid/packet"
)

const (
	// shortLease is how long an entry is trusted that would not announce its end.
	shortLease = 900 * time.Millisecond
	// expiryMargin hands a connection back this long before its entry expires, so
	// that a packet which comes too late for a refresh makes Linux do one.
	expiryMargin = 400 * time.Millisecond
	// streamAge is when Linux takes a UDP exchange for a stream, and assures it.
	streamAge = 2 * time.Second
	// settling is how long packets that were punted may take to pass Linux.
	settling = time.Second
	// reportGap is the least time between two judgements that nothing has outdated.
	reportGap = 100 * time.Millisecond
	// An entry with more than this left, and more than half, is not refreshed while in use.
	ample = 10 * time.Minute
	// closingTimeout is Linux's longest default for a TCP connection that is closing.
	closingTimeout = 2 * time.Minute
	forever        = 100 * 365 * 24 * time.Hour
)

// job is a look at one connection: on a report, on an event, or when it is due.
type job struct {
	query
	// reported says that packets of the query's tuple have come in at in.
	reported bool
	in       track.Side
	retiring bool
}

// take acts on a report, unless it says nothing new.
func (f *Follower) take(r track.Report) {
	f.counts.Reports++
	if p := f.Policy(); !p.Track || p.Unreadable != "" {
		return
	}
	id, direction, found := f.table.Find(r.Tuple)
	if !found && f.table.Len() == f.config.Connections {
		f.counts.Refused++
		return
	}
	if found {
		j, now := f.table.Judgement(id, direction), f.table.Now()
		current := j.Epoch == f.table.Epoch() && now < j.Until && j.Verdict != track.PuntNew
		// Packets on another interface, which anyone may forge, do not displace a flow in use.
		inUse := j.Verdict == packet.Forward && now-f.table.Used(id, direction) < settling
		if current && (now-f.connections[id].checked < reportGap || j.In != r.In && inUse) {
			return
		}
	}
	for i := range f.jobs {
		if j := &f.jobs[i]; j.reported && j.tuple == r.Tuple {
			return
		}
	}
	f.enqueue(job{query: query{tuple: r.Tuple}, reported: true, in: r.In})
}

func (f *Follower) enqueue(j job) {
	if f.jobs = append(f.jobs, j); len(f.jobs) == batchSize {
		f.flush()
	}
}

// flush does the jobs. An entry that needs a change is read again after it, so
// that whatever happens to it from then on comes as an event.
func (f *Follower) flush() {
	if len(f.jobs) == 0 {
		return
	}
	jobs := f.jobs
	f.jobs = jobs[:0]
	f.enterEpoch()
	h, now := f.host.Load(), f.table.Now()
	var room [batchSize]*query
	queries := room[:0]
	for i := range jobs {
		if h.asks(jobs[i].tuple) {
			queries = append(queries, &jobs[i].query)
		}
	}
	if !f.exchange(queries) {
		return
	}
	queries = room[:0]
	for i := range jobs {
		if j := &jobs[i]; !f.settle(h, j, now) {
			queries = append(queries, &j.query)
		}
	}
	if !f.exchange(queries) {
		return
	}
	queries = room[:0]
	for i := range jobs {
		j := &jobs[i]
		if j.change == (change{}) {
			continue
		}
		f.settle(h, j, now)
		// A refresh that crossed a close has given the entry days to live.
		if e := &j.entry; j.found && j.change.timeout > 0 && e.isTCP() && e.tcpState != tcpEstablished && e.timeout > closingTimeout {
			j.change = change{timeout: closingTimeout}
			queries = append(queries, &j.query)
		}
	}
	f.exchange(queries)
}

func (f *Follower) exchange(queries []*query) (ok bool) {
	err := f.requests.exchange(queries)
	if err != nil {
		f.askError = err
		f.table.Invalidate()
	}
	return err == nil
}

// settle brings the table in line with a job's entry. The first time, it may
// instead give the job a change to make, and return false.
func (f *Follower) settle(h *host, j *job, now time.Duration) (done bool) {
	stateless := h.stateless(&j.query)
	id, ok := f.place(h, j, stateless, now)
	if !ok {
		return true
	}
	c, e := &f.connections[id], &j.entry
	var judgements [2]track.Judgement
	carried := false
	for direction := range judgements {
		tuple, judgement := f.table.Tuple(id, direction), f.table.Judgement(id, direction)
		reported := j.reported && tuple == j.tuple
		if reported {
			judgement.In = j.in
		} else if judgement.Verdict != packet.Forward {
			continue
		}
		d := f.decide(h, &j.query, tuple, judgement.In)
		// Linux must see a packet take the new way, as that ends a masquerade.
		if !reported && d.verdict == packet.Forward && d.out != judgement.Out {
			d.verdict = track.PuntNew
		}
		judgements[direction] = track.Judgement{Verdict: d.verdict, In: judgement.In, Out: d.out, Epoch: f.epoch, Until: forever}
		carried = carried || d.verdict == packet.Forward
	}
	closed := f.closed(id, now)
	lease := forever
	if !stateless {
		if j.change == (change{}) && !closed && !e.special {
			if j.change = f.changeFor(h, id, j, carried, now); j.change != (change{}) {
				return false
			}
		}
		lease = c.learn(h, j, now)
	}
	if j.retiring {
		f.remove(id)
		return true
	}
	f.tally(id, -1)
	for direction, judgement := range judgements {
		if judgement.Verdict == packet.Forward {
			judgement.Until = lease
		}
		if judgement.Epoch != 0 {
			f.table.Judge(id, direction, judgement)
		}
	}
	f.tally(id, +1)
	if c.checked = now; j.reported {
		c.reported = now
	}
	f.schedule(id, now)
	// Packets that were on their way through Linux may undo part of the change.
	if closed || j.reported && carried && e.isTCP() {
		f.due[id] = min(f.due[id], now+settling)
	}
	return true
}

// place finds or makes the connection's place in the table, and clears away any
// that it replaces or that has ended.
func (f *Follower) place(h *host, j *job, stateless bool, now time.Duration) (id track.ID, ok bool) {
	tuples, entryID, wanted := [2]track.Tuple{j.tuple, j.tuple.Reverse()}, uint32(0), true
	if !stateless {
		verdict := h.fitness(&j.query, j.tuple).verdict
		e := &j.entry
		wanted = j.found && (!e.isTCP() || verdict != track.PuntNew && (j.reported || verdict != track.PuntClosing))
		if j.found {
			tuples, entryID = e.tuples, e.id
		}
	}
	for _, tuple := range tuples {
		id, direction, found := f.table.Find(tuple)
		if !found {
			continue
		}
		other := f.table.Tuple(id, 1-direction)
		if c := &f.connections[id]; wanted && c.entryID == entryID && (other == tuples[0] || other == tuples[1]) {
			return id, true
		}
		f.remove(id)
	}
	if !wanted || !j.reported || tuples[0] == tuples[1] {
		return 0, false
	}
	if id, ok = f.table.Add(tuples[0], tuples[1]); !ok {
		f.counts.Refused++
		return 0, false
	}
	if int(id) == len(f.connections) {
		f.connections, f.due = append(f.connections, connection{}), append(f.due, 0)
	}
	f.connections[id], f.due[id] = connection{entryID: entryID, stateless: stateless, added: now, reported: now}, now
	return id, true
}

// closed reports whether a worker has handed the connection back. If Linux still
// calls it established a while later, the close was not one.
func (f *Follower) closed(id track.ID, now time.Duration) bool {
	switch c := &f.connections[id]; {
	case !f.table.Closed(id):
		return false
	case c.closed == 0:
		c.closed = now
	case now-c.closed >= settling:
		c.closed = 0
		f.table.Reopen(id)
		return false
	}
	return true
}

// changeFor returns what the entry needs for braid to carry it, and to account
// for the packets that Linux has not seen.
func (f *Follower) changeFor(h *host, id track.ID, j *job, carried bool, now time.Duration) (ch change) {
	c, e, used := &f.connections[id], &j.entry, f.used(id)
	if e.isTCP() && e.tcpState != tcpEstablished {
		return ch
	}
	assured := e.is(firewall.StatusAssured)
	if carried {
		ch.liberal = e.isTCP() && (e.tcpFlags[0]&e.tcpFlags[1]&tcpLiberal == 0 || (e.tcpFlags[0]|e.tcpFlags[1])&tcpHasAck != 0)
		if !assured && min(used, now) > c.added+streamAge {
			ch.status, assured = e.status|firewall.StatusAssured, true
		}
		ch.echo = assured && !c.probed
		if j.reported {
			used = now
		}
	}
	timeout := h.timeouts.of(e, assured)
	want := min(timeout, (used + timeout - now + time.Second - 1).Truncate(time.Second))
	// A new report finds an entry that Linux has just refreshed, but perhaps for less.
	if slack := j.reported && want-e.timeout <= time.Second; used > c.refreshed && want > e.timeout && !slack &&
		(j.retiring || e.timeout < max(ample, timeout/2)) {
		ch.timeout = want
	}
	return ch
}

// learn notes what the entry says, and returns until when it can be trusted.
func (c *connection) learn(h *host, j *job, now time.Duration) (lease time.Duration) {
	e, left := &j.entry, j.entry.timeout
	if j.change.timeout > 0 && !j.refused && left >= j.change.timeout-time.Second {
		left, c.refreshed = max(left, j.change.timeout), now
	}
	if j.change.echo && !j.refused {
		c.probed, c.announces = true, j.echoed
	}
	lease = now + left - expiryMargin
	if !c.announces || !e.is(firewall.StatusAssured) || h.ruleset.ChoosesEvents() {
		lease = min(lease, now+shortLease)
	}
	if e.isTCP() {
		if lease = min(lease, now+h.timeouts.tcpLeast-expiryMargin); e.tcpFlags[0]&e.tcpFlags[1]&tcpLiberal == 0 {
			lease = 0
		}
	}
	c.lease = lease
	return lease
}
