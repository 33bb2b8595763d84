package wire_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"braid/internal/base/thread"
	"braid/internal/lab"
	"braid/internal/lab/labtest"
)

// transfer is what one TCP stream did.
type transfer struct{ bitsPerSecond, retransmitted float64 }

// oneStream sends from left to right for two seconds.
func oneStream(b *testing.B, line *lab.Line) transfer {
	server := background(b, line.Right, "iperf3", "-s", "-1", "--forceflush")
	labtest.Eventually(b, 5*time.Second, func() error {
		if !strings.Contains(server.Output(), "listening") {
			return fmt.Errorf("iperf3 is not listening: %s", server.Output())
		}
		return nil
	})
	var report struct {
		End struct {
			Sent     struct{ Bytes, Retransmits float64 } `json:"sum_sent"`
			Received struct {
				Rate float64 `json:"bits_per_second"`
			} `json:"sum_received"`
		}
	}
	check(b, json.Unmarshal([]byte(sh(b, line.Left, "ping -c1 -W3 198.18.1.2 >/dev/null; iperf3 -J -t2 -c 198.18.1.2")), &report))
	check(b, server.Wait(5*time.Second))
	const segment = 1394 // the smallest here, in a tunnel
	return transfer{report.End.Received.Rate, report.End.Sent.Retransmits * segment / report.End.Sent.Bytes}
}

// side is one way to run the routers, which it stops again.
type side struct {
	name string
	run  func() transfer
}

// alternate runs the sides in turn, once for each iteration. It reports the medians
// of each side, and of its ratios to the first.
func alternate(b *testing.B, sides ...side) {
	rates, ratios, lost := make([][]float64, len(sides)), make([][]float64, len(sides)), make([][]float64, len(sides))
	for round := 0; b.Loop(); round++ {
		for i, s := range sides {
			t := s.run()
			rates[i], lost[i] = append(rates[i], t.bitsPerSecond/1e9), append(lost[i], 100*t.retransmitted)
			ratios[i] = append(ratios[i], rates[i][round]/rates[0][round])
		}
	}
	median := func(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }
	for i, s := range sides {
		b.Logf("%-24s %.2f Gbit/s, %.2f of the first, %.3f%% retransmitted", s.name, median(rates[i]), median(ratios[i]), median(lost[i]))
	}
}

// The aim is 0.85 of the rate, with under 0.5% retransmitted.
func BenchmarkTCPBesideIdleClasses(b *testing.B) {
	line, idle := newLine(b, 1), "classes:\n"
	for i := range 60 {
		idle += fmt.Sprintf("  - {name: c%d, match: {protocol: udp, dst_port: %d}}\n", i, 1000+i)
	}
	with := func(config string) func() transfer {
		return func() transfer {
			defer startRouter(b, line.Router, "--config", writeFile(b, "braid.yaml", config)).stop()
			return oneStream(b, line)
		}
	}
	alternate(b, side{"one class", with("classes: []")}, side{"60 idle classes", with(idle)})
}

// With default settings, braid should do as well as if it had been told to keep away.
func BenchmarkTCPBesideABusyProcess(b *testing.B) {
	line, cpus := newLine(b, 1), thread.Allowed()
	first, last := strconv.Itoa(cpus[0]), strconv.Itoa(cpus[len(cpus)-1])
	with := func(taken string, flags ...string) func() transfer {
		return func() transfer {
			busy := background(b, line.Router, "taskset", "-c", taken, "timeout", "20", "sh", "-c", "while :; do :; done")
			defer busy.Stop(syscall.SIGTERM) //nolint:errcheck // it ends by that signal
			defer startRouter(b, line.Router, flags...).stop()
			return oneStream(b, line)
		}
	}
	alternate(b, side{"told to keep away", with(last, "--cpus", first)}, side{"last CPU taken", with(last)}, side{"first CPU taken", with(first)})
}

// The aims are 0.85 of the rate in the clear, with under 0.2% retransmitted, and
// with the default CPUs 0.85 of the best placement by hand.
func BenchmarkTCPThroughATunnel(b *testing.B) {
	cpus := thread.Allowed()
	first, last := []string{"--cpus", strconv.Itoa(cpus[0])}, []string{"--cpus", strconv.Itoa(cpus[len(cpus)-1])}
	with := func(encrypted bool, flags ...[]string) func() transfer {
		return func() transfer {
			s := newSites(b)
			sh(b, s.b, "ip route replace default via 198.18.2.1")
			for site, host := range []*lab.Host{s.Router, s.b} {
				args := slices.Clone(flags[site])
				if encrypted {
					config := strings.Replace(readFile(b, tunnelConfig(b, site, "198.18.2.")), "workers: 2", "", 1)
					args = append(args, "--config", writeFile(b, "braid.yaml", config))
				}
				r := startRouter(b, host, args...)
				defer r.Stop(syscall.SIGTERM) //nolint:errcheck // the transfer is what counts
			}
			return oneStream(b, s.Line)
		}
	}
	alternate(b,
		side{"tunnel, a CPU each", with(true, first, last)}, side{"tunnel, default CPUs", with(true, nil, nil)},
		side{"clear, a CPU each", with(false, first, last)}, side{"clear, default CPUs", with(false, nil, nil)})
}
