package esp

import (
	"cmp"
	"fmt"
	"log/slog"
	"sync"
	"time"
)

// saveEvery is how often the inbound numbers are saved, and a failed save is retried.
const saveEvery = time.Second

// Keyring has the sequence numbers of all keys. They go with the key, whatever
// its tunnel is called, and last across reloads and restarts. One goroutine saves
// them all with one write, and the packet path never waits for it.
type Keyring struct {
	dir string
	// live is false for captures, whose packets may be decrypted again and again.
	live bool
	log  *slog.Logger

	mu    sync.Mutex
	store *store // nil until a key needs it
	// lost says that the file went missing, and has not been written in full since.
	lost bool
	// The maps are by the key's name in the store.
	out map[string]*outKey
	in  map[string]*inKey
	// A reload that keeps a key but changes its use, say the peer, makes a new association
	// with the same numbers. The old one may have to go on, if that reload is refused.
	senders   map[use]*Sender
	receivers map[use]*Receiver
	wake      chan struct{}
	closed    chan struct{}
	running   sync.WaitGroup
}

type use struct {
	Association
	key string
}

type outKey struct {
	*sequence
	spareOffset uint64 // see entry.IVOffset
}

type inKey struct {
	*window
	saved uint64
}

func outName(t *Tunnel) string { return "out-" + t.Out.Key.id }
func inName(t *Tunnel) string  { return "in-" + t.In.Key.id }

// NewKeyring keeps its state in dir, which it creates when it first needs it.
func NewKeyring(dir string, live bool, log *slog.Logger) *Keyring {
	k := &Keyring{
		dir: dir, live: live, log: log, out: map[string]*outKey{}, in: map[string]*inKey{},
		senders: map[use]*Sender{}, receivers: map[use]*Receiver{},
		wake: make(chan struct{}, 1), closed: make(chan struct{}),
	}
	k.running.Go(k.keepAhead)
	return k
}

// claim is a key that the keyring is about to take on.
type claim struct {
	tunnel   *Tunnel
	outbound bool
	entry
	last uint64 // the number that the state had
}

// Open takes on the tunnels' keys, all or none. It must come before their stages are made.
func (k *Keyring) Open(tunnels []*Tunnel) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if err := k.openKeys(tunnels); err != nil {
		return err
	}
	for _, t := range tunnels {
		var outErr, inErr error
		if t.Out != nil {
			if u := (use{t.outbound(), t.Out.Key.id}); k.senders[u] == nil {
				k.senders[u], outErr = newSender(u.Association, t.Out.Key, k.out[outName(t)].sequence)
			}
		}
		if t.In != nil {
			if u := (use{t.inbound(), t.In.Key.id}); k.receivers[u] == nil {
				k.receivers[u], inErr = newReceiver(u.Association, t.In.Key, k.in[inName(t)].window)
			}
		}
		if err := cmp.Or(outErr, inErr); err != nil {
			return fmt.Errorf("tunnel %s: %w", t.Name, err)
		}
	}
	return nil
}

// Sender returns the outbound association of a tunnel that is open, or nil if it has none.
func (k *Keyring) Sender(t *Tunnel) *Sender {
	if t.Out == nil {
		return nil
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.senders[use{t.outbound(), t.Out.Key.id}]
}

// Receiver returns the inbound association of a tunnel that is open, or nil if it has none.
func (k *Keyring) Receiver(t *Tunnel) *Receiver {
	if t.In == nil {
		return nil
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.receivers[use{t.inbound(), t.In.Key.id}]
}

func (k *Keyring) openKeys(tunnels []*Tunnel) error {
	var claims []claim
	for _, t := range tunnels {
		if t.Out != nil && k.out[outName(t)] == nil {
			claims = append(claims, claim{tunnel: t, outbound: true, entry: entry{Key: outName(t)}})
		}
		if t.In == nil || k.in[inName(t)] != nil {
			continue
		}
		if k.live {
			claims = append(claims, claim{tunnel: t, entry: entry{Key: inName(t)}})
		} else {
			k.in[inName(t)] = &inKey{window: newWindow(0)}
		}
	}
	if len(claims) == 0 {
		return nil
	}
	if err := k.stake(claims); err != nil {
		return err
	}
	for _, c := range claims {
		if c.outbound {
			k.out[c.Key] = &outKey{newSequence(c.last, *c.Sequence, k.wake), c.IVOffset}
		} else {
			k.in[c.Key] = &inKey{newWindow(c.last), c.last}
		}
	}
	return nil
}

// stake fills the claims in from the store, and writes them back as this process's.
func (k *Keyring) stake(claims []claim) (err error) {
	first := k.store == nil
	if first {
		if k.store, err = openStore(k.dir); err != nil {
			return err
		}
	}
	old, err := startMigration(k.dir)
	if err != nil {
		return err
	}
	defer old.close()
	missing := k.store.isMissing()
	if err := k.store.update(func() (entries []entry, err error) {
		for i := range claims {
			c := &claims[i]
			if c.entry, err = old.merge(k.store.find(c.Key)); err == nil {
				err = k.store.checkFree(c.entry)
			}
			if err != nil {
				return nil, fmt.Errorf("tunnel %s: %w", c.tunnel.Name, err)
			}
			c.take(k.store.owner)
			entries = append(entries, c.entry)
		}
		return entries, nil
	}); err != nil {
		return err
	}
	switch {
	case !missing || len(old.taken) > 0:
	case !first:
		k.log.Warn(lostWhileRunning, "file", k.store.path())
		k.lost = true
	case k.store.usedBefore:
		k.log.Warn("the tunnels' state file has gone missing"+startsOver, "file", k.store.path())
	case k.live:
		k.log.Warn("the tunnels' state file is missing, as it should be only at the first start"+startsOver, "file", k.store.path())
	}
	return old.retire()
}

const (
	lostWhileRunning = "the tunnels' state file has gone missing; braid writes it again"
	startsOver       = "; sequence numbers start at 1, so if the keys were used before, peers drop the packets and old ones can be replayed: make new keys then"
)

func (c *claim) take(owner int64) {
	if c.Sequence != nil {
		c.last = *c.Sequence
	}
	if c.Owner, c.Sequence = owner, new(c.last); c.outbound {
		*c.Sequence, c.IVOffset = ahead(c.last), random64()
	}
}

func (k *Keyring) keepAhead() {
	ticker := time.NewTicker(saveEvery)
	defer ticker.Stop()
	for failing := false; ; {
		select {
		case <-k.closed:
			return
		case <-k.wake:
		case <-ticker.C:
		}
		err := k.save(func(s *sequence) uint64 { return s.wanted.Load() })
		if err != nil && !failing {
			k.log.Error("tunnels will stop sending when their reserved numbers run out", "error", err)
		}
		failing = err != nil
	}
}

// save writes the inbound numbers and, for each outbound key, the given one, if
// any has changed. It writes all, in case the file was lost in the meantime.
func (k *Keyring) save(number func(*sequence) uint64) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.store != nil && !k.lost && k.store.isMissing() && len(k.out)+len(k.in) > 0 {
		k.log.Warn(lostWhileRunning, "file", k.store.path())
		k.lost = true
	}
	changed := k.lost
	for _, s := range k.out {
		changed = changed || number(s.sequence) != s.reserved.Load()
	}
	for _, in := range k.in {
		changed = changed || k.live && in.published.Load() != in.saved
	}
	if !changed {
		return nil
	}
	entries := make([]entry, 0, len(k.out)+len(k.in))
	for name, s := range k.out {
		entries = append(entries, entry{name, new(number(s.sequence)), s.spareOffset, k.store.owner})
	}
	for name, in := range k.in {
		if k.live {
			entries = append(entries, entry{name, new(in.published.Load()), 0, k.store.owner})
		}
	}
	if err := k.store.update(func() ([]entry, error) { return entries, nil }); err != nil {
		return err
	}
	k.lost = false
	for _, e := range entries {
		if s := k.out[e.Key]; s != nil {
			s.reserved.Store(*e.Sequence)
		} else {
			k.in[e.Key].saved = *e.Sequence
		}
	}
	return nil
}

// Close saves the state. If idle, no stage will run again, and the numbers that
// were reserved and not used are given back.
func (k *Keyring) Close(idle bool) error {
	close(k.closed)
	k.running.Wait()
	if k.store == nil {
		return nil
	}
	defer k.store.close()
	return k.save(func(s *sequence) uint64 {
		if idle {
			return s.last.load()
		}
		return s.wanted.Load()
	})
}
