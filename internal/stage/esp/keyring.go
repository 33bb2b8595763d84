package esp

import (
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"braid/packet"
)

// saveEvery is how often the inbound numbers are saved, and a failed save is retried.
const saveEvery = time.Second

// Keyring has the sequence numbers of all keys. They go with the key, whatever
// its tunnel is called, and last across reloads and restarts.
type Keyring struct {
	dir string
	// live is false for captures, whose packets may be decrypted again and again.
	live bool
	log  *slog.Logger

	mu      sync.Mutex
	out     map[string]outbound
	in      map[string]inbound
	wake    chan struct{}
	closed  chan struct{}
	running sync.WaitGroup
}

type outbound struct {
	*sequence
	file *stateFile
}

type inbound struct {
	*window
	file *stateFile // nil unless live
}

// NewKeyring keeps its state in dir, which it creates when it first needs it.
func NewKeyring(dir string, live bool, log *slog.Logger) *Keyring {
	k := &Keyring{
		dir: dir, live: live, log: log, out: map[string]outbound{}, in: map[string]inbound{},
		wake: make(chan struct{}, 1), closed: make(chan struct{}),
	}
	k.running.Go(k.keepAhead)
	return k
}

// Encrypter returns the stage for a tunnel's outbound direction.
func (k *Keyring) Encrypter(t *Tunnel, host Host, routed bool) (*Encrypter, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	id := t.Out.Key.id
	if k.out[id].sequence == nil {
		o, err := k.openOutbound(id)
		if err != nil {
			return nil, fmt.Errorf("tunnel %s: %w", t.Name, err)
		}
		k.out[id] = o
	}
	return &Encrypter{tunnel: t, sequence: k.out[id].sequence, host: host, routed: routed}, nil
}

func (k *Keyring) openOutbound(id string) (outbound, error) {
	file, err := openState(k.dir, "esp-out-"+id)
	if err != nil {
		return outbound{}, err
	}
	s := &sequence{wake: k.wake}
	if file.Sequence != nil {
		s.last = *file.Sequence
	} else {
		var random [8]byte
		_, _ = rand.Read(random[:]) // never fails
		file.IVOffset = be.Uint64(random[:])
	}
	s.ivOffset = file.IVOffset
	s.wanted.Store(ahead(s.last))
	o := outbound{s, file}
	if err := o.reserve(); err != nil {
		file.close()
		return outbound{}, err
	}
	return o, nil
}

func (o outbound) reserve() error {
	if wanted := o.wanted.Load(); wanted > o.reserved.Load() {
		if err := o.file.write(wanted); err != nil {
			return err
		}
		o.reserved.Store(wanted)
	}
	return nil
}

// Decrypter returns the stage for a tunnel's inbound direction. filter has the
// last word on each inner packet.
func (k *Keyring) Decrypter(t *Tunnel, filter func(*packet.Packet) packet.Verdict) (_ *Decrypter, err error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	id := t.In.Key.id
	if k.in[id].window == nil {
		in := inbound{window: newWindow(0)}
		if k.live {
			if in.file, err = openState(k.dir, "esp-in-"+id); err != nil {
				return nil, fmt.Errorf("tunnel %s: %w", t.Name, err)
			}
			if in.file.Sequence != nil {
				in.window = newWindow(*in.file.Sequence)
			}
		}
		k.in[id] = in
	}
	return newDecrypter(t, k.in[id].window, filter), nil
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
		err := k.save()
		if err != nil && !failing {
			k.log.Error("tunnels will stop sending when their reserved numbers run out", "error", err)
		}
		failing = err != nil
	}
}

func (k *Keyring) save() (err error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, o := range k.out {
		err = errors.Join(err, o.reserve())
	}
	for _, in := range k.in {
		if top := in.published.Load(); in.file != nil && top > 0 && (in.file.Sequence == nil || top > *in.file.Sequence) {
			err = errors.Join(err, in.file.write(top))
		}
	}
	return err
}

// Close saves the state. If idle, no stage will run again, and the numbers that
// were reserved and not used are given back.
func (k *Keyring) Close(idle bool) error {
	close(k.closed)
	k.running.Wait()
	err := k.save()
	for _, o := range k.out {
		if idle {
			err = errors.Join(err, o.file.write(o.last))
		}
		o.file.close()
	}
	for _, in := range k.in {
		if in.file != nil {
			in.file.close()
		}
	}
	return err
}
