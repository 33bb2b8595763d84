package telemetry

import (
	"runtime"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"
)

// NewCollector returns the metrics of the snapshots that read takes, one for
// each scrape. While read fails there are none.
func NewCollector(read func() (Snapshot, error)) prometheus.Collector { return collector(read) }

type collector func() (Snapshot, error)

// Describe sends nothing, which leaves the collector unchecked: a reload can
// change the set of metrics.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (read collector) Collect(ch chan<- prometheus.Metric) {
	s, err := read()
	if err != nil {
		return
	}
	out := emitter(ch)
	out.gauge("build_info", "The version of braid and of Go.", 1, "version", s.Version, "goversion", runtime.Version())
	const reloads = "Reloads of the config."
	out.counter("reloads", reloads, s.Reloads, "result", "ok")
	out.counter("reloads", reloads, s.RefusedReloads, "result", "refused")
	out.gauge("scheduler_info", "The scheduler and the order mode.", 1, "scheduler", s.Scheduler, "order", s.Order)
	for _, p := range s.Ports {
		out.port(p)
	}
	for reason, n := range s.Dropped {
		out.counter("dropped_packets", "Packets dropped.", n, "reason", reason)
	}
	for reason, n := range s.Punted {
		out.counter("punted_packets", "Packets handed to Linux.", n, "reason", reason)
	}
	for i, w := range s.Workers {
		id := strconv.Itoa(i)
		out.counter("worker_packets", "Packets that a worker has processed.", w.Packets, "worker", id)
		out.counter("worker_stalls", "Times that a worker was given up on.", w.Stalls, "worker", id)
		out.emit(prometheus.CounterValue, "worker_busy_seconds_total", "Time that a worker has spent in stages.", w.Busy, "worker", id)
		out.gauge("worker_up", "Whether a worker is in service.", truth(w.Up), "worker", id)
	}
	const busy = "Time that a serial role has spent on packets."
	out.emit(prometheus.CounterValue, "role_busy_seconds_total", busy, s.DispatcherBusy, "role", "dispatcher")
	out.emit(prometheus.CounterValue, "role_busy_seconds_total", busy, s.TransmitterBusy, "role", "transmitter")
	for _, c := range s.Classes {
		out.counter("class_tx_packets", "Packets of a class sent.", c.TxPackets, "class", c.Name)
		out.counter("class_tx_bytes", "Bytes of a class sent.", c.TxBytes, "class", c.Name)
		out.counter("class_dropped_packets", "Packets of a class dropped.", c.Dropped, "class", c.Name)
		for event, n := range c.Events {
			out.counter("stage_events", "What the stages of a class have counted.", n, "class", c.Name, "event", event)
		}
	}
	out.tunnels(s.Tunnels)
	out.firewall(s.Firewall)
	for _, g := range s.Gauges {
		out.gauge("scheduler_"+g.Name, g.Help, g.Value, g.Labels...)
	}
	out.counter("created_fragments", "Packets added by cutting others before a tunnel.", s.Fragments)
	out.counter("ecn_marked_packets", "Packets marked as congested in place of being dropped.", s.Marked)
	out.gauge("roles_gathered", "Whether all roles run on the dispatcher's CPU.", truth(s.Gathered))
	out.counter("stage_panics", "Panics in stages.", s.Panics)
	out.gauge("queued_packets", "Packets waiting in the scheduler.", float64(s.Queued))
	out.gauge("reorder_held_packets", "Packets waiting for an earlier one.", float64(s.Held))
	const frames = "Frames, by where they are."
	out.gauge("frames", frames, float64(s.Frames.Free), "state", "free")
	out.gauge("frames", frames, float64(s.Frames.Ports), "state", "ports")
	out.gauge("frames", frames, float64(max(s.Frames.Total-s.Frames.Free-s.Frames.Ports, 0)), "state", "pipeline")
	out.histogram("delay_seconds", "Time from receipt until a packet is back in order, sampled once a batch.", s.Delay, 10, 32, 1e-9)
	out.histogram("batch_size_packets", "Packets that the dispatcher takes from a port at once.", s.Batches, 0, 6, 1)
	const routes = "Prefixes in the forwarding table."
	out.gauge("routes", routes, float64(s.Tables.Routes4), "family", "ipv4")
	out.gauge("routes", routes, float64(s.Tables.Routes6), "family", "ipv6")
	out.gauge("neighbours", "Neighbours with a known link address.", float64(s.Tables.Neighbours))
	out.counter("resyncs", "Full dumps of the kernel's routes.", s.Tables.Resyncs)
	out.counter("netlink_overruns", "Times that the kernel's notifications came faster than they were read.", s.Tables.Overruns)
}

func (out emitter) port(p Port) {
	out.counter("rx_packets", "Packets received.", p.RxPackets, "port", p.Name)
	out.counter("rx_bytes", "Bytes received.", p.RxBytes, "port", p.Name)
	out.counter("tx_packets", "Packets sent.", p.TxPackets, "port", p.Name)
	out.counter("tx_bytes", "Bytes sent.", p.TxBytes, "port", p.Name)
	out.gauge("port_up", "Whether a port is up, attached and has its sockets.", truth(p.Up), "port", p.Name)
	out.gauge("port_info", "How a port is attached.", 1, "port", p.Name, "xdp_mode", p.XDPMode, "zero_copy", strconv.FormatBool(p.ZeroCopy))
	out.counter("policed_packets", "Packets forwarded by Linux that were dropped to keep a port's rate.", p.Policed, "port", p.Name)
	for outcome, n := range p.XDP {
		out.counter("xdp_packets", "Frames that the XDP program did not steer to braid.", n, "port", p.Name, "outcome", outcome)
	}
	for i, q := range p.Queues {
		for _, c := range []struct {
			name, help string
			n          uint64
		}{
			{"rx_dropped_packets", "Frames that the kernel dropped for lack of a free frame.", q.RxDropped},
			{"rx_invalid_descriptors", "Invalid descriptors in the fill ring.", q.RxInvalid},
			{"rx_ring_full_packets", "Frames that the kernel dropped because the receive ring was full.", q.RxRingFull},
			{"fill_ring_empty_events", "Times that the kernel found the fill ring empty.", q.FillRingEmpty},
			{"tx_invalid_descriptors", "Invalid descriptors in the transmit ring.", q.TxInvalid},
			{"tx_ring_empty_events", "Times that the kernel found the transmit ring empty.", q.TxRingEmpty},
			{"tx_dropped_packets", "Frames that the driver refused, or that a link going down left unsent.", q.TxDropped},
		} {
			out.counter("xsk_"+c.name, c.help, c.n, "port", p.Name, "queue", strconv.Itoa(i))
		}
	}
}

// emitter's methods take labels as name, value, name, value.
type emitter chan<- prometheus.Metric

func (out emitter) counter(name, help string, n uint64, labels ...string) {
	out.emit(prometheus.CounterValue, name+"_total", help, float64(n), labels...)
}

func (out emitter) gauge(name, help string, value float64, labels ...string) {
	out.emit(prometheus.GaugeValue, name, help, value, labels...)
}

func (out emitter) emit(kind prometheus.ValueType, name, help string, value float64, labels ...string) {
	pairs := prometheus.Labels{}
	for i := 0; i+1 < len(labels); i += 2 {
		pairs[labels[i]] = labels[i+1]
	}
	desc := prometheus.NewDesc("braid_"+name, help, nil, pairs)
	metric, err := prometheus.NewConstMetric(desc, kind, value)
	if err != nil {
		metric = prometheus.NewInvalidMetric(desc, err)
	}
	out <- metric
}

// histogram has the bounds from 2^first to 2^last.
func (out emitter) histogram(name, help string, d Distribution, first, last int, unit float64) {
	var total uint64
	buckets := map[float64]uint64{}
	for i, n := range d.Counts {
		if total += n; i >= first && i <= last {
			buckets[float64(uint64(1)<<i)*unit] = total
		}
	}
	out <- prometheus.MustNewConstHistogram(prometheus.NewDesc("braid_"+name, help, nil, nil), total, float64(d.Sum)*unit, buckets)
}

func truth(b bool) float64 {
	if b {
		return 1
	}
	return 0
}
