package conntrack

import (
	"context"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"braid/internal/lab/frames"
	"braid/internal/lab/labtest"
	"braid/internal/lab/natlab"
	"braid/internal/linux/hostcheck"
	"braid/internal/stage/track"
	"braid/packet"
)

const patience = 10 * time.Second

const gateway = `table inet gateway {
	chain forward { type filter hook forward priority 0; policy drop
		ct mark 9 drop
		ct state established,related accept
		ct state invalid drop
		iifname r0 accept
		ct status dnat accept
	}
	chain pre { type nat hook prerouting priority dstnat; tcp dport 8080 dnat ip to 198.18.0.2:80; }
	chain post { type nat hook postrouting priority srcnat; oifname r1 masquerade; }
}`

// rig is a follower beside a real gateway. The test plays the worker.
type rig struct {
	*natlab.Gateway
	*Follower
	t        *testing.T
	reader   *track.Reader
	policies chan Policy
	// stall holds the follower up while it is locked.
	stall sync.Mutex
	// intoIPsec sends all that leaves by the outside into a tunnel.
	intoIPsec atomic.Bool
}

func (r *rig) Egress(in track.Side, arrives, leaves track.Tuple) (track.Side, bool) {
	out, ok := r.Gateway.Egress(in, arrives, leaves)
	out.IPsec = r.intoIPsec.Load() && natlab.SideOf(leaves.Dst.Addr()) == natlab.Outside
	return out, ok
}

func newRig(t *testing.T, ruleset string) *rig {
	labtest.Tools(t, "conntrack")
	r := &rig{Gateway: natlab.New(t), t: t, policies: make(chan Policy, 100)}
	r.Nft(ruleset)
	return r
}

func (r *rig) start(config Config) *rig {
	config.Router, config.Changed = r, func(p Policy) { r.policies <- p }
	config.Legacy = func() ([]string, error) {
		r.stall.Lock()
		defer r.stall.Unlock()
		return hostcheck.LegacyChains()
	}
	var err error
	r.Follower, err = Open(config)
	labtest.Check(r.t, err)
	r.reader = r.Table().NewReader(1)
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { r.Follower.Run(ctx) })
	r.t.Cleanup(func() {
		cancel()
		running.Wait()
		r.Close()
	})
	return r
}

func (r *rig) side(t track.Tuple) track.Side {
	return track.Side{Index: int32(r.Devices[natlab.SideOf(t.Src.Addr())].Index)}
}

func (r *rig) frame(t track.Tuple, flags byte, sequence uint32) []byte {
	frame := r.Frame(t, 0, nil)
	if t.Protocol == track.TCP {
		return natlab.SetTCP(frame, flags, sequence, sequence)
	}
	return frame
}

// look asks the table about a plain packet, which goes nowhere.
func (r *rig) look(t track.Tuple) packet.Verdict {
	r.reader.Begin([]*packet.Packet{frames.Packet(r.frame(t, natlab.ACK, 9))})
	_, verdict := r.reader.Find(0, r.side(t))
	return verdict
}

// forward carries a frame or punts it, and returns what comes out.
func (r *rig) forward(frame []byte) (out []byte, verdict packet.Verdict) {
	p, t := frames.Packet(frame), natlab.TupleOf(frame)
	r.reader.Begin([]*packet.Packet{p})
	f, verdict := r.reader.Find(0, r.side(t))
	if verdict != packet.Forward {
		out, _ = r.Pass(natlab.SideOf(t.Src.Addr()), frame, 0)
		return out, verdict
	}
	f.Translate(p)
	return p.Bytes(), verdict
}

// await sends packets of each tuple until they have the verdict.
func (r *rig) await(want string, tuples ...track.Tuple) {
	r.t.Helper()
	for _, t := range tuples {
		labtest.Eventually(r.t, patience, func() error {
			var verdict packet.Verdict
			for range 16 {
				if _, verdict = r.forward(r.frame(t, natlab.ACK, 9)); verdict.String() == want {
					return nil
				}
			}
			return fmt.Errorf("%v is %v, want %s: %s", t, verdict, want, r.Explain(t, r.side(t)))
		})
	}
}

// carry opens a connection and has both directions carried.
func (r *rig) carry(original track.Tuple) (reply track.Tuple) {
	r.t.Helper()
	reply = r.Connect(original)
	r.await("forward", original, reply)
	return reply
}

// endsWithinASecond checks that no packet sent a second from now is carried.
// A slow machine cannot fail it, as a late follower stops all carrying.
func (r *rig) endsWithinASecond(tuples ...track.Tuple) {
	r.t.Helper()
	for began := time.Now(); ; time.Sleep(5 * time.Millisecond) {
		late := time.Since(began) > time.Second
		if !slices.ContainsFunc(tuples, func(t track.Tuple) bool { return r.look(t) == packet.Forward }) {
			return
		}
		if late {
			r.t.Fatalf("one of %v is still carried", tuples)
		}
	}
}

// conntrack runs the tool, which now and then stops halfway with a protocol error.
func (r *rig) conntrack(arguments string) {
	r.t.Helper()
	for try := 0; ; try++ {
		out, err := exec.Command("conntrack", strings.Fields(arguments)...).CombinedOutput()
		if err == nil || try > 0 && strings.Contains(string(out), " 0 flow entries") {
			return
		}
		if try == 3 || !strings.Contains(string(out), "Protocol error") {
			r.t.Fatalf("conntrack %s: %v\n%s", arguments, err, out)
		}
	}
}

func (r *rig) entry(t track.Tuple) (entry, bool) {
	q := query{tuple: t}
	labtest.Check(r.t, r.ask(r.host.Load(), &q))
	return q.entry, q.found
}

func (r *rig) awaitCounts(holds func(Counts) bool) {
	r.t.Helper()
	labtest.Eventually(r.t, patience, func() error {
		if c := r.Counts(); !holds(c) {
			return fmt.Errorf("the counts are %+v", c)
		}
		return nil
	})
}

func (r *rig) awaitPolicy(holds func(Policy) bool) {
	r.t.Helper()
	for {
		select {
		case p := <-r.policies:
			if holds(p) {
				return
			}
		case <-time.After(patience):
			r.t.Fatalf("the policy is %+v", r.Policy())
		}
	}
}

func outbound(v6 bool, protocol uint8, port int) track.Tuple {
	return track.Tuple{Src: natlab.End(0, 2, v6, port), Dst: natlab.End(1, 2, v6, 443), Protocol: protocol}
}
