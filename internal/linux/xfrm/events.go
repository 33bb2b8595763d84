package xfrm

import (
	"errors"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"braid/bpf"
	"braid/internal/linux/nlsock"
	"braid/internal/stage/ipsec"
)

// mostPending bounds the selectors that a worker compares each packet with. With more, all go to Linux.
const mostPending = 64

// events keeps the host's View true between two readings of the tables. It has its own
// goroutine, since all packets go to Linux from a change of policy until its event is read.
type events struct {
	host    *ipsec.Host
	socket  *nlsock.Socket
	kernel  kernel
	counter *bpf.PolicyChanges
	// stale says that the tables need reading.
	stale chan struct{}

	mu    sync.Mutex
	state *ipsec.State
	seen  uint64
	// before has the changes from before the reading that is under way, and since the later ones.
	before, since changes
	protective    map[uint32]bool
}

type changes struct {
	pending []ipsec.Selector
	unknown bool
	// updated has the indexes of the protective policies that were replaced.
	updated []uint32
}

func (c *changes) add(more changes) {
	c.pending, c.unknown = append(c.pending, more.pending...), c.unknown || more.unknown
	if len(c.pending) > mostPending {
		c.pending, c.unknown = nil, true
	}
}

func openEvents(host *ipsec.Host) (e *events, err error) {
	e = &events{host: host, stale: make(chan struct{}, 1), state: &ipsec.State{}}
	if e.socket, err = nlsock.Open(unix.NETLINK_XFRM, 8<<20, groupExpire, groupSA, groupPolicy, groupMigrate); err != nil {
		return nil, err
	}
	if e.counter, err = bpf.CountPolicyChanges(e.socket.File); err == nil {
		e.kernel, err = dial()
	}
	if err != nil {
		e.socket.Close()
		return nil, err
	}
	host.Changes = e.counter.Count
	return e, nil
}

func (e *events) close() {
	e.socket.Close()
	e.kernel.Close()
}

func (e *events) run() {
	for e.socket.Wait() == nil {
		e.mu.Lock()
		e.catchUp()
		e.mu.Unlock()
	}
}

// catchUp reads the event of every change that has been counted.
func (e *events) catchUp() {
	counted := e.counter.Count.Load()
	_, err := e.kernel.defaults()
	news := err != nil
	for err == nil {
		if err = e.socket.Receive(false, e.note); err == nil {
			news = true
		}
	}
	if !errors.Is(err, unix.EAGAIN) {
		e.socket.Discard()
		e.since.unknown, news = true, true
	}
	if e.seen = counted; news {
		signal(e.stale)
	}
	e.show()
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (e *events) note(m nlsock.Message) {
	body := m.Body
	switch m.Kind {
	case msgFlushPolicy, msgGetDefault:
		e.since.unknown = true
		return
	case msgDelPolicy:
		for kind, value := range nlsock.Attributes(body[min(policyIDSize, len(body)):]).Each {
			if kind == attrPolicy {
				body = value
			}
		}
	case msgNewPolicy, msgUpdatePolicy, msgPolicyExpire:
	default:
		return
	}
	switch p, ok := parsePolicy(body[:min(policySize, len(body))]); {
	case len(body) < policySize:
		e.since.unknown = true
	case !ok:
	case m.Kind == msgUpdatePolicy && e.protective[p.index] && len(e.since.updated) < ipsec.MaxPolicies:
		e.since.updated = append(e.since.updated, p.index)
	default:
		e.since.add(changes{pending: []ipsec.Selector{p.Selector}})
	}
}

func (e *events) show() {
	all := changes{pending: slices.Clone(e.before.pending), unknown: e.before.unknown}
	all.add(e.since)
	e.host.Publish(ipsec.View{State: e.state, Seen: e.seen, Pending: all.pending, Unknown: all.unknown})
}

// beginReading comes before the tables are read.
func (e *events) beginReading() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.before.add(e.since)
	e.since = changes{}
}

// endReading returns the protective policies that were replaced meanwhile. A dump can miss both the old and the new.
func (e *events) endReading() (updated []uint32) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.catchUp()
	return slices.Clone(e.since.updated)
}

// publish gives the workers a state with the same policies as before.
func (e *events) publish(state *ipsec.State) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.state = state
	e.show()
}

// publishReading gives them one with the policies that were last read.
func (e *events) publishReading(state *ipsec.State, protective []uint32) {
	indexes := make(map[uint32]bool, len(protective))
	for _, index := range protective {
		indexes[index] = true
	}
	e.mu.Lock()
	e.state, e.before, e.protective = state, changes{}, indexes
	e.show()
	e.mu.Unlock()
	_ = e.counter.Exempt(protective) // an update that is counted only costs time
}
