package conntrack

import (
	"os"
	"strconv"
	"strings"
	"time"

	"braid/internal/linux/firewall"
	"braid/internal/stage/track"
)

// slowRead is how long the router may go on as before while a changed ruleset is read.
const slowRead = 250 * time.Millisecond

// Policy is what the host's firewall asks of the router.
type Policy struct {
	// Track says that a transit packet may be forwarded only if the table says so.
	Track bool
	// NAT says that packets for the host's addresses may be transit traffic.
	NAT bool
	// Marks says that some rule may set a packet's mark. No carried packet has one.
	Marks bool
	// Unreadable, if not empty, says why all transit traffic stays with Linux.
	Unreadable string
}

// host is what is known of Linux's settings at one moment.
type host struct {
	Policy
	ruleset  *firewall.Ruleset
	timeouts timeouts
}

type timeouts struct {
	tcp, udp, udpStream, generic time.Duration
	// tcpLeast is the least that a packet through Linux may leave an established entry.
	tcpLeast time.Duration
}

func readTimeouts() timeouts {
	read := func(name string, seconds int) time.Duration {
		text, _ := os.ReadFile("/proc/sys/net/netfilter/nf_conntrack_" + name)
		if n, err := strconv.Atoi(strings.TrimSpace(string(text))); err == nil {
			seconds = n
		}
		return time.Duration(seconds) * time.Second
	}
	return timeouts{
		tcp: read("tcp_timeout_established", 432000), udp: read("udp_timeout", 30), udpStream: read("udp_timeout_stream", 120),
		generic:  read("generic_timeout", 600),
		tcpLeast: min(read("tcp_timeout_unacknowledged", 300), read("tcp_timeout_max_retrans", 300)),
	}
}

// of returns how long Linux keeps an entry after a packet.
func (t *timeouts) of(e *entry, assured bool) time.Duration {
	switch {
	case e.isTCP():
		return t.tcp
	case e.tuples[0].Protocol != track.UDP:
		return t.generic
	case assured && e.is(firewall.StatusSeenReply):
		return t.udpStream
	}
	return t.udp
}

// followHost reads the ruleset again if it has changed, and polls what sends no events.
func (f *Follower) followHost(now time.Duration) {
	old := f.host.Load()
	ruleset, poll := old.ruleset, now-f.polled >= pollPeriod
	relinked := f.relinked.Swap(false) && ruleset.NamesDevices()
	if f.watch.Changed() || relinked || poll && (f.readError != nil || ruleset.Orphaned()) {
		f.table.Invalidate()
		f.usedRoutes.Store(false)
		f.counts.Rulesets++
		ruleset = f.readRuleset(old)
	} else if !poll {
		return
	}
	before := f.Policy()
	f.survey(ruleset)
	if now := f.Policy(); now != before || ruleset != old.ruleset {
		f.table.Invalidate()
		f.tell(now)
	}
}

func (f *Follower) tell(p Policy) {
	if f.config.Changed != nil {
		f.config.Changed(p)
	}
}

// readRuleset returns the old ruleset if it fails. Large sets take long to read,
// and a router that is not tracking would go on past the new rules meanwhile.
func (f *Follower) readRuleset(old *host) (ruleset *firewall.Ruleset) {
	done := make(chan error, 1)
	go func() {
		var err error
		ruleset, err = firewall.Read()
		done <- err
	}()
	select {
	case f.readError = <-done:
	case <-time.After(slowRead):
		reading := *old
		reading.Track, reading.Unreadable = true, "the changed ruleset is still being read"
		f.host.Store(&reading)
		f.table.Vouch(0, track.PuntUnreadable)
		f.tell(reading.Policy)
		f.readError = <-done
	}
	if f.readError != nil {
		return old.ruleset
	}
	return ruleset
}

// survey works the Policy out.
func (f *Follower) survey(ruleset *firewall.Ruleset) {
	f.polled = f.table.Now()
	h := &host{ruleset: ruleset, timeouts: readTimeouts()}
	h.Track, h.NAT, h.Marks = ruleset.Transit(), ruleset.NAT(4) && ruleset.Conntrack(4) || ruleset.NAT(6) && ruleset.Conntrack(6), ruleset.SetsMarks()
	listenError := f.events.listen(h.Track && (ruleset.Conntrack(4) || ruleset.Conntrack(6)))
	legacy, legacyError := f.config.Legacy()
	if len(legacy) > 0 {
		h.Unreadable = "braid cannot read the rules of " + strings.Join(legacy, ", ") + "; move them to nftables, as iptables-nft does"
	}
	// An error from conntrack holds until the next poll, which tries again.
	for _, err := range []error{f.askError, listenError, legacyError, f.readError} {
		if err != nil {
			h.Unreadable = err.Error()
		}
	}
	f.askError = nil
	h.Track = h.Track || h.Unreadable != ""
	f.host.Store(h)
}
