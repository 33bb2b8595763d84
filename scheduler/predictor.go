package scheduler

import (
	"math"
	"time"

	"braid/packet"
)

const (
	// smoothing is the weight α of the latest measurement.
	smoothing      = 0.4
	predictorSlots = 4096
)

// predictor estimates what a flow's next packet costs, by the single
// exponential smoothing of Sabrina, Kanhere and Jha, equation (2). Its scaling
// factor is 1 for header work and the ratio of lengths for payload work. Here
// it is the ratio of the class's measured costs, which is each of those in turn
// and also covers work that is a bit of both, and unequal workers.
type predictor struct {
	host   Host
	stated bool
	links  []float64
	timer  linkTimer // may be nil
	flows  [predictorSlots]prediction
	resize [64]float32 // by class, for a flow that has no slot

	missed, total float64 // recent sums of error and of cost
	error         Gauge
}

// linkTimer is a Host that knows what a link adds to each frame.
type linkTimer interface {
	LinkTime(link uint8, length int) float64
}

type prediction struct {
	hash   uint32
	length int32   // of the latest packet; 0 if the slot is unused
	cost   float32 // of such a packet on worker 0
	resize float32 // γ: the length after the stages over the length before
	class  uint8
}

func newPredictor(cfg Config, host Host) *predictor {
	e := &predictor{host: host, stated: cfg.Stated, links: cfg.Links, error: Gauge{
		Name: "prediction_error_ratio", Help: "Recent error of the predicted costs, as a share of the measured ones.",
	}}
	e.timer, _ = host.(linkTimer)
	for c := range e.resize {
		e.resize[c] = 1
	}
	return e
}

// find returns nil for a flow that was not seen, or has lost its slot.
func (e *predictor) find(hash uint32, class uint8) *prediction {
	if f := &e.flows[hash%predictorSlots]; f.hash == hash && f.class == class && f.length != 0 {
		return f
	}
	return nil
}

// predict returns p's cost on worker w, and its length afterwards.
func (e *predictor) predict(p *packet.Packet, w int) (cost, length float64) {
	f := e.find(p.Hash, p.Class)
	if f == nil {
		return e.host.Cost(p.Class, p.Len(), w), float64(e.resize[p.Class]) * float64(p.Len())
	}
	return e.scale(f, p.Len(), w), float64(f.resize) * float64(p.Len())
}

// linkTime returns the nanoseconds that a frame takes on a link.
func (e *predictor) linkTime(link uint8, length float64) float64 {
	if e.timer == nil || e.links[link] == 0 {
		return length * e.links[link]
	}
	return e.timer.LinkTime(link, int(length+0.5))
}

func (e *predictor) scale(f *prediction, length, w int) float64 {
	switch {
	case e.stated:
		return e.host.Cost(f.class, length, w)
	case w == 0 && length == int(f.length):
		return float64(f.cost)
	}
	return float64(f.cost) * e.host.Cost(f.class, length, w) / e.host.Cost(f.class, int(f.length), 0)
}

// Observe implements Observer.
func (e *predictor) Observe(_ time.Duration, w int, done []Completion) {
	for _, c := range done {
		if c.Cost == 0 || c.InLen == 0 {
			continue
		}
		length, measured, resize := int(c.InLen), float64(c.Cost), float32(c.OutLen)/float32(c.InLen)
		here := e.host.Cost(c.Class, length, w)
		predicted := here
		e.resize[c.Class] += smoothing * (resize - e.resize[c.Class])
		if f := e.find(c.Hash, c.Class); f != nil {
			predicted, resize = e.scale(f, length, w), smoothing*resize+(1-smoothing)*f.resize
		}
		e.missed, e.total = e.missed+math.Abs(measured-predicted), e.total+measured
		// A packet that was interrupted must not be taken for the new normal.
		cost := smoothing*min(measured, 8*predicted) + (1-smoothing)*predicted
		if w != 0 {
			cost *= e.host.Cost(c.Class, length, 0) / here
		}
		e.flows[c.Hash%predictorSlots] = prediction{hash: c.Hash, class: c.Class, length: c.InLen, cost: float32(max(cost, 1)), resize: resize}
	}
	if e.total > 1e7 {
		e.error.Set(e.missed / e.total)
		e.missed, e.total = e.missed/2, e.total/2
	}
}

// Gauges implements Reporter.
func (e *predictor) Gauges() []*Gauge { return []*Gauge{&e.error} }
