package wire_test

import (
	"fmt"
	"testing"
	"time"

	"braid/internal/lab"
	"braid/packet"
	"braid/workers"
)

// byFlow is a stage that spends dearCost on each datagram to dearPort, and nothing on others.
type byFlow struct{}

const dearPort, dearCost = 9000, time.Millisecond

func newByFlow(workers.Options) (workers.Stage, error) { return byFlow{}, nil }

func (s byFlow) NewProcessor(int) workers.Processor { return s }

func (byFlow) Process(batch []*packet.Packet) {
	for _, p := range batch {
		if _, port, _ := p.Ports(); port == dearPort {
			for start := time.Now(); time.Since(start) < dearCost; {
			}
		}
	}
}

// The dear flows ask for four CPUs, and each sends a tenth as many packets as the
// cheap flow. Equal turns in packets would hold the cheap flow to their rate.
func TestCheapFlowKeepsItsRateInOneClassUnderAuto(t *testing.T) {
	fast(t)
	config := writeFile(t, "braid.yaml", "classes: [{name: all, stages: [by-flow]}]\n")
	const dearRate, cheapRate = 4000, 5000
	for _, count := range []string{"1", "2"} {
		undisturbed(t, func() error {
			line := newLine(t, 1)
			r := startRouter(t, line.Router, "--config", config, "--scheduler", "auto", "--workers", count)
			defer r.stop()
			results := together(t, line, func(i int, s *lab.Stream) { s.Flows = []int{8, 1}[i] }, dearRate, cheapRate)
			dear, cheap := results[0].Rate, results[1].Rate
			report := fmt.Sprintf("with %s workers, the dear flows get %.0f of %d pps, and the cheap one %.0f of %d", count, dear, dearRate, cheap, cheapRate)
			if t.Log(report); cheap < 0.9*cheapRate || dear > 0.6*dearRate || dear < 0.05*dearRate {
				return fmt.Errorf("the shares are wrong: %s", report)
			}
			return nil
		})
	}
}
