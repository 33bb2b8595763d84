package router

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"braid/bpf"
	"braid/dataplane"
	"braid/internal/base/steering"
	"braid/internal/base/trail"
	"braid/internal/config"
	"braid/internal/stage/fib"
	"braid/packet"
)

const (
	macsLen, tagLen = 12, 4
	// tagIDs is the number of VLAN IDs, one of which names each link that braid captures on.
	tagIDs = 4096
	// mostReads is more frames than the tap holds.
	mostReads = 8192
	// A captured frame needs room to be encrypted.
	capturedHeadroom, capturedTailroom = 128, 64
)

var dropCapture = packet.NewDrop("capture_failed")

// captures is what Linux was about to send and braid must send in its place: the host's
// own packets into a tunnel. It is the pipeline's dataplane.Source for those.
type captures struct {
	host *bpf.Host
	tap  *bpf.Tap
	// active saves the dispatcher its system calls until a program is attached.
	active atomic.Bool
	byID   [tagIDs]atomic.Pointer[fib.Link]
	frame  [16 << 10]byte
	// lost counts, by port, the frames for which there was no room.
	lost [config.MaxPorts]atomic.Uint64

	mu       sync.Mutex
	programs *bpf.Capture
	watched  map[*fib.Link]*watched
	lastID   uint16
}

type watched struct {
	id uint16
	// encrypted and cleartext say which programs are attached.
	encrypted, cleartext bool
}

// watch needs the mutex.
func (c *captures) watch(link *fib.Link) (w *watched, err error) {
	if c.programs == nil {
		if c.programs, err = c.host.NewCapture(c.tap); err != nil {
			return nil, err
		}
		c.watched = map[*fib.Link]*watched{}
		c.active.Store(true)
	}
	for tries := 0; c.watched[link] == nil; tries++ {
		if tries == tagIDs {
			return nil, fmt.Errorf("tunnels leave by more than %d interfaces", tagIDs-1)
		}
		if c.lastID = c.lastID%(tagIDs-1) + 1; c.byID[c.lastID].CompareAndSwap(nil, link) {
			c.watched[link] = &watched{id: c.lastID}
		}
	}
	return c.watched[link], nil
}

// encryptedOn captures the packets of Linux's associations on a link.
func (c *captures) encryptedOn(link *fib.Link) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	w, err := c.watch(link)
	if err == nil && !w.encrypted {
		err = c.programs.Encrypted(link.Index, w.id)
		w.encrypted = err == nil
	}
	return err
}

// cleartextOn captures the packets for the config's tunnels on a link. With again, it does not trust that to last.
func (c *captures) cleartextOn(link *fib.Link, again bool) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	w, err := c.watch(link)
	if err == nil && (again || !w.cleartext) {
		err = c.programs.Cleartext(link.Index, w.id)
		w.cleartext = err == nil
	}
	return err
}

func (c *captures) setOutbound(all []steering.Association) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.programs == nil {
		return nil
	}
	return c.programs.Outbound(all)
}

// forgetGone frees the IDs of the links that no longer exist.
func (c *captures) forgetGone() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for link, w := range c.watched {
		if link.State().Name == "" {
			c.programs.Forget(link.Index)
			c.byID[w.id].Store(nil)
			delete(c.watched, link)
		}
	}
}

// next returns the next frame, still with its tag. The link is nil if there is none.
func (c *captures) next() (frame []byte, link *fib.Link, why steering.Catch) {
	for {
		n, err := unix.Read(c.tap.FD(), c.frame[:])
		if err != nil {
			return nil, nil, 0
		}
		if frame = c.frame[:min(n, len(c.frame))]; n > macsLen+tagLen && n < len(c.frame) && binary.BigEndian.Uint16(frame[macsLen:]) == unix.ETH_P_8021Q {
			tag := binary.BigEndian.Uint16(frame[macsLen+2:])
			if link = c.byID[tag%tagIDs].Load(); link != nil {
				return frame, link, steering.Catch(tag >> 13)
			}
		}
	}
}

var flagsOf = [8]trail.Flags{steering.ForTunnel: trail.Tunnel, steering.Encrypted: trail.Encrypted}

// Receive makes each frame look as if its next hop had sent it to the link. It drops one that
// finds no room, since later packets of its flow would otherwise pass it.
func (c *captures) Receive(_ time.Duration, pool *dataplane.Pool, batch []*packet.Packet) []*packet.Packet {
	for reads := 0; c.active.Load() && len(batch) < cap(batch) && reads < mostReads; reads++ {
		frame, link, why := c.next()
		if link == nil {
			break
		}
		state := link.State()
		if pool.Free() == 0 {
			c.lost[state.Port].Add(1)
			continue
		}
		p := pool.Take(1)[0]
		length := len(frame) - tagLen + int(state.TagBytes)
		if capturedHeadroom+length+capturedTailroom > cap(p.Reset(0, 0)) {
			if wide := pool.TakeWide(); wide != nil {
				pool.Put(p)
				p = wide
			}
		}
		room := cap(p.Reset(0, 0)) - length
		if room < 0 || !state.IsPort {
			c.lost[state.Port].Add(1)
			pool.Put(p)
			continue
		}
		to := p.Reset(min(capturedHeadroom, room), length)[:0]
		to = append(append(to, frame[6:macsLen]...), frame[:6]...)
		_ = append(append(to, state.Tags[:state.TagBytes]...), frame[macsLen+tagLen:]...)
		p.In, p.Trail.Flags = state.Port, trail.Captured|flagsOf[why]
		batch = append(batch, p)
	}
	return batch
}

// Idle implements dataplane.Source.
func (c *captures) Idle(fds []int) ([]int, time.Duration) {
	if c.active.Load() {
		fds = append(fds, c.tap.FD())
	}
	return fds, time.Hour
}

// handBack lets Linux send for itself again, once the pipeline has stopped. What it has
// encrypted meanwhile goes first, since the peer would find that too old afterwards.
func (c *captures) handBack(flush bool) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.programs == nil {
		return nil
	}
	for until := time.Now().Add(200 * time.Millisecond); flush && time.Now().Before(until); {
		frame, link, why := c.next()
		if link == nil {
			break
		}
		if why == steering.Encrypted {
			copy(frame[tagLen:], frame[:macsLen])
			c.tap.Send(frame[tagLen:], link.Index)
		}
	}
	return errors.Join(c.programs.Outbound(nil), c.programs.Close())
}

// noCleartextOn is for a link whose filter is about to be removed.
func (c *captures) noCleartextOn(link *fib.Link) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if w := c.watched[link]; w != nil {
		w.cleartext = false
	}
}
