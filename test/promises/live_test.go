package promises_test

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"braid/internal/lab"
)

// liveConfig has a stage and a class that drops, so that their counters show.
const liveConfig = `
scheduler: %s
pprof: true
classes:
  - {name: blocked, match: {dst: 198.19.0.0/24}, action: drop}
  - {name: rest, stages: [{inspect: {patterns: [secret]}}]}
`

// TestRunningRouter checks the promises that only a running router can show.
func TestRunningRouter(t *testing.T) {
	line, dir := newLine(t), t.TempDir()
	sh(t, line.Router, `ip route add 198.19.1.0/24 via 198.18.1.2 mtu 1400
		ip route add 198.19.2.0/24 via 198.18.1.99
		ping -c1 -W5 198.18.0.2; ping -c1 -W5 198.18.1.2`)
	configure := func(scheduler string) string {
		return writeFile(t, dir, "braid.yaml", fmt.Sprintf(liveConfig, scheduler))
	}
	r := startRouter(t, line, configure("hrw"))
	for _, target := range []string{"198.18.1.2", "198.19.0.1"} {
		ping, err := line.Left.Run(exec.Command("ping", "-q", "-i0.02", "-w60", target))
		check(t, err)
		t.Cleanup(func() { _ = ping.Stop(syscall.SIGTERM) })
	}

	t.Run("JSON", func(t *testing.T) {
		keepAmong(t, "json-live.txt", append(liveJSON(t, r), hostJSON(t)...))
	})
	t.Run("HTTP", func(t *testing.T) { routesPromise(t, r).keep(t) })
	t.Run("TraceRequest", func(t *testing.T) { traceRequestPromise(t, r).keep(t) })
	t.Run("Metrics", func(t *testing.T) {
		var found []string
		// Each of these schedulers has metrics of its own.
		for _, scheduler := range []string{"hrw", "cbcs", "lp-m", "auto"} {
			configure(scheduler)
			r.ask(t, "reload")
			found = append(found, metricNames(t, r)...)
		}
		keepAmong(t, "metrics.txt", found)
	})
}

// liveJSON returns the paths in a router's answers, through the commands and
// straight from the control socket.
func liveJSON(t *testing.T, r router) (found []string) {
	for _, c := range []struct{ command, args string }{
		{"trace", "-n 1 --dst 198.18.1.2"},
		{"trace", "-n 1 --lost -w " + t.TempDir() + "/lost.pcapng"},
		{"routes", ""},
		{"routes", "198.19.1.1 198.19.2.1"},
		{"status", ""},
		{"reload", ""},
	} {
		found = append(found, jsonPaths(t, c.command, r.ask(t, c.command+" "+c.args))...)
	}
	for _, c := range []struct{ route, body string }{
		{"POST /trace", `{"match": [{"dst": "198.18.1.2"}], "frames": true}`},
		{"POST /trace", `{"class": "blocked", "lost": true}`},
		{"POST /routes", `["198.19.1.1"]`},
		{"POST /routes", `["198.19.2.1"]`},
		{"POST /status", "{}"},
		{"POST /reload", "{}"},
	} {
		response, err := r.request(t, "control", c.route, c.body)
		check(t, err)
		// A trace never ends, so only the first document is read.
		var first json.RawMessage
		if err := json.NewDecoder(response.Body).Decode(&first); err != nil || response.StatusCode != http.StatusOK {
			t.Errorf("%s %s: %s, %v", c.route, c.body, response.Status, err)
		} else {
			found = append(found, jsonPaths(t, c.route, first)...)
		}
		_ = response.Body.Close()
	}
	return found
}

// hostJSON returns the paths of the commands that need an interface but no router.
func hostJSON(t *testing.T) []string {
	host := newLine(t).Left

	// The host does not forward, so the doctor fails and has a fix to offer.
	var report bytes.Buffer
	doctor := command(t, "doctor", "--json", "--port", "a0")
	doctor.Stdout = &report
	check(t, host.Start(doctor))
	_ = doctor.Wait()

	return append(jsonPaths(t, "doctor", report.Bytes()), jsonPaths(t, "sink", interruptedSink(t, host))...)
}

// interruptedSink returns the report of a sink that is stopped once it listens.
func interruptedSink(t *testing.T, host *lab.Host) []byte {
	var report bytes.Buffer
	sink := command(t, "sink", "--json", "--port", "a0")
	sink.Stdout = &report
	stderr, err := sink.StderrPipe()
	check(t, err)
	check(t, host.Start(sink))
	said, _ := bufio.NewReader(stderr).ReadString('\n')
	_ = sink.Process.Signal(os.Interrupt)
	if err := sink.Wait(); err != nil {
		t.Errorf("sink: %v: %s", err, said)
	}
	return report.Bytes()
}
