package dataplane_test

import (
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"pgregory.net/rapid"

	"braid/dataplane"
	"braid/internal/lab/memlab"
	"braid/packet"
	"braid/telemetry"
)

var againByTest, refusedByTest = packet.NewPunt("again_by_test"), packet.NewDrop("refused_by_test")

// echoingLinux sends each punt on at once, to where it is captured.
type echoingLinux struct {
	mu     sync.Mutex
	frames [][1024]byte
	sizes  []int
	taken  int
}

func (l *echoingLinux) punt(p *packet.Packet) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.sizes = append(l.sizes, copy(l.frames[len(l.sizes)][:], p.Bytes()))
	return true
}

func (l *echoingLinux) Receive(_ time.Duration, pool *dataplane.Pool, batch []*packet.Packet) []*packet.Packet {
	l.mu.Lock()
	defer l.mu.Unlock()
	for ; l.taken < len(l.sizes) && len(batch) < cap(batch) && pool.Free() > 0; l.taken++ {
		p := pool.Take(1)[0]
		copy(p.Reset(0, l.sizes[l.taken]), l.frames[l.taken][:])
		p.In, batch = 0, append(batch, p)
	}
	return batch
}

func (l *echoingLinux) Idle(fds []int) ([]int, time.Duration) { return fds, time.Millisecond }

// twoPasses returns a rig whose packets have a verdict by their number, and are sent if they come again.
func twoPasses(packets uint64, verdict func(seq uint32) packet.Verdict) (r *rig, readmitted *atomic.Uint64) {
	r = newRig(memlab.Pattern(4, 1000), packets, 2, 2, judging(verdict))
	linux, key := &echoingLinux{frames: make([][1024]byte, packets), sizes: make([]int, 0, packets)}, r.config.Key
	r.config.Again, r.config.Punt, r.config.Captured = againByTest, linux.punt, linux
	r.policy.Classes = append(r.policy.Classes, class("second"))
	r.policy.Tuning.AdmitUpper = time.Hour
	readmitted = new(atomic.Uint64)
	r.policy.Readmit = func(batch []*packet.Packet, _ *dataplane.Pool) []*packet.Packet {
		for _, p := range batch {
			p.Verdict, p.Class = p.Parse(&key), 1
		}
		readmitted.Add(uint64(len(batch)))
		return batch
	}
	return r, readmitted
}

func TestPacketsThatTurnBackOrAreCapturedStayInOrder(t *testing.T) {
	const packets = 400
	rapid.Check(t, func(t *rapid.T) {
		verdicts := rapid.SliceOfN(rapid.SampledFrom([]packet.Verdict{againByTest, againByTest, puntByTest, refusedByTest}), 2, 20).Draw(t, "verdicts")
		run := rapid.Uint32Range(1, 30).Draw(t, "run")
		r, readmitted := twoPasses(packets, func(seq uint32) packet.Verdict { return verdicts[int(seq/run)%len(verdicts)] })
		r.policy.Scheduler = rapid.SampledFrom([]string{"auto", "drr-split"}).Draw(t, "scheduler")
		r.policy.Gather = rapid.Bool().Draw(t, "gather")
		r.start(t)
		r.await(t, "every packet's end", func(s telemetry.Snapshot) bool { return s.Ports[1].TxPackets+sum(s.Dropped) >= packets })
		if err := r.stop(); err != nil || r.config.Pool.Free() != r.config.Pool.Size() {
			t.Fatalf("%d frames came home: %v", r.config.Pool.Free(), err)
		}
		result, s := r.out.Sink.Result(packets), r.Snapshot()
		if result.Reordered+result.Duplicated != 0 || result.Received != readmitted.Load() || result.Received+s.Dropped["refused_by_test"] != packets ||
			s.Ports[0].RxPackets != packets+sum(s.Punted) || s.Punted["again_by_test"] != 0 {
			t.Fatalf("%+v\nreceived %d, dropped %v, punted %v", result, s.Ports[0].RxPackets, s.Dropped, s.Punted)
		}
	})
}

func TestTurningBackAllocatesNothing(t *testing.T) {
	const packets = 20_000
	r, readmitted := twoPasses(packets, func(seq uint32) packet.Verdict { return []packet.Verdict{againByTest, puntByTest}[seq/100%2] })
	r.config.Pool = newPool(256)
	r.start(t)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	first := readmitted.Load()
	for deadline := time.Now().Add(20 * time.Second); readmitted.Load() < packets && time.Now().Before(deadline); {
		time.Sleep(time.Millisecond)
	}
	runtime.ReadMemStats(&after)
	// The threads' start allocates a little. One allocation for each batch would be more.
	if n := readmitted.Load(); r.stop() != nil || n != packets || after.Mallocs-before.Mallocs > packets/128 {
		t.Errorf("%d allocations for %d packets", after.Mallocs-before.Mallocs, n-first)
	}
}

func TestPacketsThatComeAgainNeedReadmit(t *testing.T) {
	r, _ := twoPasses(1, nil)
	r.policy.Readmit = nil
	if _, err := dataplane.New(r.config, r.policy); err == nil {
		t.Error("a policy without Readmit was accepted")
	}
}
