package sim

import (
	"testing"

	"braid/internal/pipeline/board"
)

func TestAMovedFlowCostsItsWorker(t *testing.T) {
	results := run(t, "{duration: 20ms, schedulers: [flowhash, rr], workers: 2, cost: 10us, move_cost: 10us, traffic: {rate: 50kpps}}")
	within(t, "utilisation when the flow stays", results[0].Utilisation, 0.25, 0.1)
	within(t, "utilisation when every packet moves", results[1].Utilisation, 2*results[0].Utilisation, 0.01)
}

// Of a second, the dispatcher spends 2 µs on each packet that it sends and 4 µs on
// each that it drops. It cannot do that for a million, so the port loses the rest.
func TestDropsCostTheDispatcher(t *testing.T) {
	const text = "{duration: 100ms, schedulers: snm, workers: 1, cost: 4us, dispatcher: 2us, traffic: {rate: 1Mpps}, drop_cost: "
	free, dear := run(t, text+"0}")[0], run(t, text+"4us}")[0]
	within(t, "rate with free drops", free.PPS, 250e3, 0.01)
	within(t, "the dispatcher's seconds", 2e-6*float64(dear.Delivered)+4e-6*float64(dear.Drops["queue_full"]), 0.09, 0.03)
	if dear.PPS > 0.5*free.PPS || dear.Drops[portFull] == 0 || free.Drops[portFull] != 0 {
		t.Errorf("%.0f pps and the drops %v, against %.0f and %v", dear.PPS, dear.Drops, free.PPS, free.Drops)
	}
}

// flowhash gives each of the eight workers an eighth of the queue.
func TestABackloggedSourceDoesNotFloodAShortQueue(t *testing.T) {
	r := run(t, "{duration: 50ms, schedulers: flowhash, workers: 8, cost: 5us, traffic: {backlog: 2000}}")[0]
	if within(t, "rate", r.PPS, 200e3, 0.01); r.DropRatio > 0.01 {
		t.Errorf("%.1f%% dropped", 100*r.DropRatio)
	}
}

func TestASlowWorkerFillsTheRoutersWindow(t *testing.T) {
	r := run(t, `{duration: 10ms, schedulers: snm, workers: {count: 32, changes: [{at: 2ms, speed: 0.001}]}, cost: 8us, traffic: {rate: 2Mpps}}`)[0]
	if window := board.Window(32); r.MaxOccupancy > window || r.MaxOccupancy < window-32 || r.Dropped == 0 {
		t.Errorf("%d packets held and %d dropped, with a window of %d", r.MaxOccupancy, r.Dropped, window)
	}
}

func TestOvertakenIsWhatOrderOffWouldShow(t *testing.T) {
	const text = "{duration: 20ms, schedulers: snm, workers: 4, cost: 10ns/byte, traffic: {size: imix}, order: "
	off, kept := run(t, text+`"off"}`)[0], run(t, text+"flow}")[0]
	if within(t, "overtaken", kept.Overtaken, off.ReorderedRatio, 0.02); kept.Reordered != 0 || off.Reordered == 0 {
		t.Errorf("%d reordered in flow order, and %d without", kept.Reordered, off.Reordered)
	}
}

// With equal workers and one class, srr-orr has srr's quanta. If neither paces its
// turns, only the machine could make them differ.
func TestEverySchedulerGetsTheSameMachine(t *testing.T) {
	results := run(t, `{duration: 1s, schedulers: [srr-orr, srr], costs: stated, order: "off", workers: {count: 4, exclusive: true},
  cost: 6us/byte, traffic: {size: 20-1500}}`)
	within(t, "reordered", results[0].ReorderedRatio, results[1].ReorderedRatio, 0.001)
}

// A byte takes the worker 8 µs in all, also if a scheduler sends to it while it is busy.
func TestAnExclusiveWorkerDoesOneThingAtATime(t *testing.T) {
	for _, r := range run(t, `{duration: 5s, costs: stated, workers: {count: 1, exclusive: true}, cost: 4us/byte, dispatcher: 3us/byte,
  transmitter: 1us/byte, traffic: {rate: 2kpps, size: 100}, tuning: {granularity: 2}}`) {
		if r.Throughput > 1.01*125e3 || r.Throughput < 100e3 {
			t.Errorf("%s: %.0f bytes a second", r.Scheduler, r.Throughput)
		}
	}
}
