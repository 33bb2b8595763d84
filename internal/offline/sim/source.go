package sim

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"braid/internal/base/suggest"
	"braid/internal/base/units"
	"braid/internal/config"
	y "braid/internal/config/yamlfile"
)

const (
	// maxPacket is the L that the schedulers are told.
	maxPacket = 1500
	// longestPacket and mostResize bound a packet's length.
	longestPacket, mostResize = 1 << 18, 16
	mostFlows                 = 4_000_000
)

// Source is one kind of traffic.
type Source struct {
	Name  string
	Class int
	// Copies makes that many independent sources, which are reported as one.
	Copies int

	// Rate is each copy's packets per second. With 0 the source is backlogged:
	// it keeps Backlog packets in the scheduler.
	Rate    float64
	Backlog int
	// Steady spaces the packets evenly, and not as a Poisson process.
	Steady bool
	Walk   Walk

	Flows int
	// Zipf is the exponent of the flows' popularity: with 0 all are alike.
	Zipf float64
	// A flow sends from 1 to Burst packets in a row, and then goes on with
	// probability SameFlow.
	Burst    int
	SameFlow float64
	// FlowLength is the mean packets after which a new flow takes a flow's
	// place, or 0 for never.
	FlowLength float64
	Keys       Keys
	Bias       Bias

	Size Sizes
	// Trace, if there is one, gives each packet's flow and size and, unless the
	// source has a rate, its time. It repeats.
	Trace *Trace
	// Costs, if there are any, take the place of the class's.
	Costs []units.Cost
	// Spread varies each cost evenly by up to that part of it. Then, on the
	// share ErrorRate of the packets, it is off by ErrorSize, up or down.
	Spread, ErrorRate, ErrorSize float64
	// Resize is the range of the factor by which a worker changes the length.
	Resize [2]float64

	hasRate   bool
	at        y.Position
	className string
	byteRate  float64
}

// Walk has the rate take a random step every so often.
type Walk struct {
	Least, Most, Step float64
	Every             time.Duration
}

// Keys is how flows get their hashes.
type Keys int

const (
	uniformKeys Keys = iota
	// normalKeys cluster in the middle, as addresses do.
	normalKeys
	// LinkKeys give all flows of a copy one hash. Under flowhash each copy then
	// has one worker, as in a router with no load sharing.
	LinkKeys
)

// Bias draws a share of the packets from flows that unweighted HRW maps to one
// worker. The share swells from 0 to Peak and back in each Period.
type Bias struct {
	Worker int
	Peak   float64
	Period time.Duration
}

// Sizes is a distribution of packet lengths: one of List, or else from Least
// to Most, evenly or, if there is a Mean, exponentially.
type Sizes struct {
	List        []int
	Least, Most int
	Mean        float64
}

func (s *Scenario) readSource(n *y.Node) error {
	if len(s.Traffic) == mostSources {
		return fmt.Errorf("a scenario can have up to %d sources; use \"copies\" for those that are alike", mostSources)
	}
	src := Source{at: n.Position, Copies: 1, Backlog: 256, Flows: 1, Burst: 1, Size: Sizes{List: []int{64}}, Resize: [2]float64{1, 1}}
	share := y.NumberIn(0, 1)
	err := y.Fields{
		"name":        y.Name(&src.Name),
		"class":       y.Name(&src.className),
		"copies":      y.Value(&src.Copies, y.IntIn(1, 1024)),
		"rate":        y.Value(&src.Rate, src.parseRate),
		"backlog":     y.Value(&src.Backlog, y.IntIn(1, 1<<20)),
		"arrivals":    y.Value(&src.Steady, y.OneOf("kind of arrivals", map[string]bool{"steady": true, "poisson": false})),
		"flows":       y.Value(&src.Flows, y.IntIn(1, mostFlows)),
		"zipf":        y.Value(&src.Zipf, y.NumberIn(0, 10)),
		"burst":       y.Value(&src.Burst, y.IntIn(1, 1<<20)),
		"same_flow":   y.Value(&src.SameFlow, share),
		"flow_length": y.Value(&src.FlowLength, y.NumberIn(1, 1e9)),
		"keys":        y.Value(&src.Keys, y.OneOf("kind of keys", map[string]Keys{"uniform": uniformKeys, "normal": normalKeys, "link": LinkKeys})),
		"capture":     src.readTrace,
		"size":        src.Size.read,
		"cost":        y.List(&src.Costs, config.ParseEmulated),
		"cost_spread": y.Value(&src.Spread, share),
		"error_rate":  y.Value(&src.ErrorRate, share),
		"error_size":  y.Value(&src.ErrorSize, share),
		"resize":      y.Value(&src.Resize, rangeOf(y.NumberIn(0.01, mostResize))),
		"walk": y.Fields{
			"least": y.Value(&src.Walk.Least, parsePacketRate), "most": y.Value(&src.Walk.Most, parsePacketRate),
			"step": y.Value(&src.Walk.Step, parsePacketRate), "every": y.Value(&src.Walk.Every, units.ParseDuration),
		}.Read,
		"bias": y.Fields{
			"worker": y.Value(&src.Bias.Worker, y.IntIn(0, config.MaxWorkers-1)),
			"peak":   y.Value(&src.Bias.Peak, share), "period": y.Value(&src.Bias.Period, units.ParseDuration),
		}.Read,
	}.Read(n)
	s.Traffic = append(s.Traffic, src)
	return err
}

func parsePacketRate(text string) (float64, error) {
	rate, ok := units.ParsePacketRate(text)
	if !ok || rate < 1e-3 || rate > 1e9 {
		return 0, fmt.Errorf("%q is not a packet rate from 0.001pps to 1Gpps", text)
	}
	return rate, nil
}

func (src *Source) parseRate(text string) (rate float64, err error) {
	src.hasRate = true
	if _, inPackets := units.ParsePacketRate(text); inPackets {
		return parsePacketRate(text)
	}
	if strings.EqualFold(text, "backlogged") {
		return 0, nil
	}
	if units.IsBare(text) {
		return 0, fmt.Errorf("%q could be packets or bits; write it like 2Mpps or 10Gbit", text)
	}
	if src.byteRate, err = config.ParsePositiveRate(text); src.byteRate == 0 {
		err = fmt.Errorf("%q is not a rate; write it like 2Mpps or 10Gbit, up to 80Tbit, or as backlogged", text)
	}
	return 0, err
}

// rangeOf parses one value, or two with a dash or a colon between them.
func rangeOf[T int | float64](parse func(string) (T, error)) func(string) ([2]T, error) {
	return func(text string) (ends [2]T, err error) {
		from, to, _ := strings.Cut(strings.NewReplacer(":", "-", "\u2013", "-").Replace(text), "-")
		if ends[0], err = parse(strings.TrimSpace(from)); err == nil {
			ends[1], err = parse(strings.TrimSpace(cmp.Or(to, from)))
		}
		if err == nil && ends[0] > ends[1] {
			err = fmt.Errorf("%q runs backwards; put the smaller number first", text)
		}
		return ends, err
	}
}

func (z *Sizes) read(n *y.Node) error {
	length := y.IntIn(20, longestPacket)
	if *z = (Sizes{}); n.IsList() {
		return y.List(&z.List, length)(n)
	}
	var text string
	if err := y.Text(&text)(n); err != nil {
		return err
	}
	if strings.Contains(text, ",") {
		return y.List(&z.List, length)(n)
	}
	switch word, rest, _ := strings.Cut(strings.ToLower(text), " "); word {
	case "imix":
		z.List = units.IMIX
	case "exponential":
		mean, err := y.IntIn(20, maxPacket)(strings.TrimSpace(rest))
		*z = Sizes{Least: 20, Most: maxPacket, Mean: float64(mean)}
		return err
	default:
		ends, err := rangeOf(length)(text)
		if z.Least, z.Most = ends[0], ends[1]; err != nil {
			return errors.Join(err, errors.New(`(a size is like 64, 40-1500, imix, "exponential 512" or a list)`))
		}
	}
	return nil
}

func (s *Scenario) finishTraffic(workers int) error {
	var names []string
	for _, c := range s.Classes {
		names = append(names, c.Name)
	}
	flows, backlog := 0, 0
	for i := range s.Traffic {
		src := &s.Traffic[i]
		src.Name = cmp.Or(src.Name, src.className, fmt.Sprint("source ", i+1))
		if t := src.Trace; t != nil {
			if src.Flows, src.Size = t.flows, (Sizes{List: []int{t.meanLength}}); !src.hasRate {
				src.Rate = float64(len(t.packets)) / t.period.Seconds()
			}
		}
		if src.byteRate > 0 {
			src.Rate = src.byteRate / src.Size.mean()
		}
		if src.Walk != (Walk{}) {
			src.Rate = src.Walk.Least
		}
		if flows += src.Flows * src.Copies; src.Rate == 0 {
			backlog += src.Backlog * src.Copies
		}
		switch src.Class = slices.Index(names, cmp.Or(src.className, names[len(names)-1])); {
		case src.Class < 0:
			return src.at.Wrap(suggest.Unknown("class", src.className, names))
		case src.Rate > 1e9:
			return src.at.Errorf("this source would send more than 1Gpps; lower its rate")
		case flows > mostFlows:
			return src.at.Errorf("the sources have more than %d flows together; use fewer", mostFlows)
		case backlog > s.QueueLimit:
			return src.at.Errorf("the backlogs add up to %d packets, above the queue_limit of %d; lower them or raise it", backlog, s.QueueLimit)
		case src.Walk != (Walk{}) && (src.Walk.Every == 0 || src.Walk.Least == 0 || src.Walk.Most < src.Walk.Least):
			return src.at.Errorf("a walk needs least, a most that is no smaller, step and every")
		case src.Bias != (Bias{}) && (src.Bias.Period == 0 || src.Bias.Worker >= workers):
			return src.at.Errorf("a bias needs a period, and a worker from 0 to %d", workers-1)
		}
	}
	return nil
}
