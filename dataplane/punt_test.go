package dataplane_test

import (
	"testing"
	"time"

	"pgregory.net/rapid"

	"braid/internal/lab/memlab"
	"braid/internal/lab/traffic"
	"braid/packet"
	"braid/telemetry"
	"braid/workers"
)

var queuedByTest, parkedByTest = packet.NewPunt("queued_by_test"), packet.NewPunt("parked_by_test")

// ringPort sends as a NIC does: some time after it took the packets.
type ringPort struct {
	*memlab.Port
	ring  []*packet.Packet
	reaps int
}

func (p *ringPort) Send(_ time.Duration, batch []*packet.Packet) (int, bool) {
	p.ring = append(p.ring, batch...)
	return len(batch), true
}

func (p *ringPort) Reap(done []*packet.Packet) ([]*packet.Packet, bool) {
	if p.reaps++; p.reaps%4 == 0 {
		p.Port.Send(0, p.ring)
		p.ring = p.ring[:0]
	}
	done, _ = p.Port.Reap(done)
	return done, len(p.ring) > 0
}

// judging is a stage that gives each packet a verdict by its number.
func judging(verdict func(seq uint32) packet.Verdict) workers.Stage {
	return workers.Func(func(batch []*packet.Packet) {
		for _, p := range batch {
			_, seq := stampOf(p)
			p.Verdict = verdict(seq)
		}
	})
}

// withLinux runs the rig to its end, with punts that reach the same sink.
func (r *rig) withLinux(t fataler) (traffic.Result, telemetry.Snapshot) {
	r.config.Ports[1] = &ringPort{Port: r.out}
	r.config.Punt = func(p *packet.Packet) bool {
		r.out.Sink.Count(0, p.Bytes()[traffic.HeaderLen:], p.Len())
		return true
	}
	r.start(t)
	r.await(t, "the source", func(s telemetry.Snapshot) bool { return s.Ports[0].RxPackets == r.in.Limit })
	if err := r.stop(); err != nil || r.config.Pool.Free() != r.config.Pool.Size() {
		t.Fatalf("%d frames came home: %v", r.config.Pool.Free(), err)
	}
	return r.out.Sink.Result(r.in.Limit), r.Snapshot()
}

func TestPuntedParkedAndSentPacketsStayInOrder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		verdicts := rapid.SliceOfN(rapid.SampledFrom([]packet.Verdict{packet.Forward, puntByTest, queuedByTest, parkedByTest}), 2, 20).Draw(t, "verdicts")
		run := rapid.Uint32Range(1, 30).Draw(t, "run")
		r := newRig(memlab.Pattern(4, 1000), 400, 2, 2, judging(func(seq uint32) packet.Verdict { return verdicts[int(seq/run)%len(verdicts)] }))
		r.policy.Scheduler = rapid.SampledFrom([]string{"auto", "drr-split"}).Draw(t, "scheduler")
		r.policy.Rates = rapid.SampledFrom([]map[string]float64{nil, {"out": 4e7}}).Draw(t, "rates")
		r.policy.Gather = rapid.Bool().Draw(t, "gather")
		r.policy.Tuning.AdmitUpper = time.Hour // one interrupted batch must not make packets look too dear to admit
		tries := 0
		r.config.Parked, r.config.QueuedPunts = parkedByTest, []packet.Verdict{queuedByTest}
		r.config.Retry = func(p *packet.Packet) packet.Verdict {
			tries++
			return map[int]packet.Verdict{0: p.Verdict, 1: puntByTest}[tries%20]
		}
		if result, s := r.withLinux(t); result.Reordered != 0 || result.Received != result.Sent || s.Punted["parked_by_test"] != 0 {
			t.Fatalf("%+v\ndropped %v, punted %v", result, s.Dropped, s.Punted)
		}
	})
}

func TestLinuxGetsFewPacketsForADeadNeighbour(t *testing.T) {
	r := newRig(memlab.Pattern(1, 100), 5000, 2, 2, judging(func(uint32) packet.Verdict { return queuedByTest }))
	r.config.Pool = newPool(8192)
	r.config.Parked, r.config.QueuedPunts = parkedByTest, []packet.Verdict{queuedByTest}
	r.config.Retry = func(p *packet.Packet) packet.Verdict { return p.Verdict }
	_, s := r.withLinux(t)
	if punted := s.Punted["queued_by_test"]; punted == 0 || float64(punted) > 1+2*s.Uptime || s.Dropped["parking_full"] == 0 || s.Dropped["unresolved"] == 0 {
		t.Errorf("in %.1f s: dropped %v, punted %v", s.Uptime, s.Dropped, s.Punted)
	}
}

func TestPuntsAreCountedAndLimited(t *testing.T) {
	for _, limited := range []bool{false, true} {
		r := newRig(memlab.Pattern(2, 64), 4000, 2, 2, workers.Func(func(batch []*packet.Packet) {
			for _, p := range batch {
				if flow, _ := stampOf(p); flow == 0 {
					p.Verdict = puntByTest
				}
			}
		}))
		var punted uint64
		r.config.Pool = newPool(256)
		r.config.Punt = func(*packet.Packet) bool { punted++; return true }
		if limited {
			r.config.LimitedPunts = []packet.Verdict{puntByTest}
		}
		r.start(t)
		result, s := r.finish(t)
		allowed := uint64(2000)
		if limited {
			allowed = 257 + uint64(2000*s.Uptime)
		}
		if result.Received != 2000 || s.Punted["by_test"] != punted || punted > allowed || punted+s.Dropped["punt_limit"] != 2000 || punted < min(allowed, 256) || !limited && punted != 2000 {
			t.Errorf("limited %v: forwarded %d, punted %d, dropped %v", limited, result.Received, punted, s.Dropped)
		}
	}
}
