package wire_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/procfs"

	"braid/internal/lab/labtest"
)

func readFile(t testing.TB, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	check(t, err)
	return string(text)
}

func TestForwardsWithTheUnitsCapabilities(t *testing.T) {
	line := newLine(t, 1)
	dir := serviceDir(t)
	p, err := line.Router.RunRouter(t.Context(), asService(t, "run --port r0 --port r1 --control "+dir+"/control"))
	check(t, err)
	r := adopt(t, p, dir+"/control")
	// The sender's own queue for an unknown gateway can reorder. The router's neighbour stays unknown.
	sh(t, line.Left, "ping -c1 -W5 198.18.0.1")
	result := send(t, stream(line, 300*time.Millisecond))
	intact(t, result)
	contains(t, sh(t, line.Left, "ping -c1 -t1 -W3 198.18.1.2 || true"), "Time to live exceeded")
	if r.status().Ports[1].TxPackets < result.Sent/2 {
		t.Error("the packets went round braid")
	}
}

func TestAnIdleRouterSleeps(t *testing.T) {
	fast(t)
	line := newLine(t, 4)
	r := startRouter(t, line.Router)
	intact(t, send(t, stream(line, 200*time.Millisecond)))
	r.settle()
	used := func() (sum time.Duration) {
		threads, err := procfs.AllThreads(r.Cmd.Process.Pid)
		check(t, err)
		for _, thread := range threads {
			stat, _ := thread.Schedstat() // a thread may have ended
			sum += time.Duration(stat.RunningNanoseconds)
		}
		return sum
	}
	// The best of three, since a busy machine's delays count as running time.
	share, tries := 1.0, 0
	for ; tries < 3 && share > 0.02; tries++ {
		before, start := used(), time.Now()
		time.Sleep(3 * time.Second)
		share = float64(used()-before) / float64(time.Since(start))
	}
	if t.Logf("idle: %.2f%% of a core", 100*share); share == 0 || share > 0.02 {
		t.Error("that is more than 2%, or cannot be measured")
	} else if tries > 1 {
		labtest.Flaky(t, tries)
	}
}

func TestPrometheusFillsTheDashboard(t *testing.T) {
	fast(t)
	labtest.Tools(t, "prometheus", "promtool")
	line := newLine(t, 1)
	const firewall = "nft 'add table inet f; add chain inet f c { type filter hook forward priority 0; }; add rule inet f c tcp dport 23 drop'"
	sh(t, line.Router, "ip route add blackhole 198.19.0.0/16; "+firewall)
	state := t.TempDir()
	config := writeFile(t, "braid.yaml", "state_dir: "+state)
	r := startRouter(t, line.Router, "--config", config)
	sh(t, line.Router, "cd ../../deploy/prometheus; promtool check config prometheus.yml; promtool test rules alerts_test.yml")
	tunnel := strings.ReplaceAll(readFile(t, tunnelConfig(t, 0, "198.18.1.")), "198.18.1.0/24", "198.19.1.0/24")
	tunnel = strings.NewReplacer("workers: 2\n", "", "state_dir: state\n", "state_dir: "+state+"\n").Replace(tunnel)
	documented := readFile(t, "../../docs/metrics.md") + readFile(t, "../../docs/troubleshooting.md") + readFile(t, "../../docs/firewall.md")
	for _, name := range []string{"hrw", "cbcs", "lp-m", "auto"} {
		check(t, os.WriteFile(config, []byte(tunnel+"scheduler: "+name), 0o600))
		r.ask("reload")
		text, err := r.Get("/metrics")
		check(t, err)
		sh(t, line.Router, "promtool check metrics <"+writeFile(t, "metrics", text))
		for _, m := range regexp.MustCompile(`# TYPE braid_(\w+)|(?:reason|outcome)="(\w+)"`).FindAllStringSubmatch(text, -1) {
			if !strings.Contains(documented, "`"+m[1]+m[2]+"`") {
				t.Errorf("the manual lacks %s", m[0])
			}
		}
	}

	sh(t, line.Router, "nft flush ruleset") // under which pings would stay with Linux

	// The shipped config, but faster.
	quick := writeFile(t, "prometheus.yml", strings.ReplaceAll(readFile(t, "../../deploy/prometheus/prometheus.yml"), "15s", "250ms"))
	check(t, os.WriteFile(filepath.Join(filepath.Dir(quick), "alerts.yml"), []byte(readFile(t, "../../deploy/prometheus/alerts.yml")), 0o600))
	background(t, line.Router, "prometheus", "--config.file", quick, "--storage.tsdb.path", t.TempDir(), "--web.listen-address", "127.0.0.1:9090")
	for _, ping := range []string{"198.18.1.2", "198.19.0.1", "198.19.1.1", "-t1 198.18.1.2"} {
		background(t, line.Left, strings.Fields("ping -q -i0.05 -c1200 "+ping)...)
	}
	var dashboard struct {
		Panels []struct {
			Title   string
			Targets []struct{ Expr string }
		}
	}
	check(t, json.Unmarshal([]byte(readFile(t, "../../deploy/grafana/braid.json")), &dashboard))
	variables, queries := strings.NewReplacer("$instance", "127.0.0.1:9477", "$__rate_interval", "1m"), 0
	for _, panel := range dashboard.Panels {
		if panel.Title == "Firewall and NAT" {
			sh(t, line.Router, firewall)
		}
		for _, target := range panel.Targets {
			queries++
			labtest.Eventually(t, 30*time.Second, func() error {
				answer, err := line.Router.Get("127.0.0.1:9090", "/api/v1/query?query="+url.QueryEscape(variables.Replace(target.Expr)))
				if !strings.Contains(answer, `"value":[`) || strings.Contains(answer, "NaN") {
					err = errors.Join(err, fmt.Errorf("%s: %s", target.Expr, answer))
				}
				return err
			})
		}
	}
	if t.Logf("%d queries returned data", queries); queries == 0 {
		t.Error("the dashboard has no queries")
	}
}

func TestTheUnitAndItsConfig(t *testing.T) {
	labtest.Long(t)
	labtest.Tools(t, "systemd-analyze")
	program, err := os.Executable()
	check(t, err)
	unit := writeFile(t, "braid.service", strings.ReplaceAll(readFile(t, "../../deploy/braid.service"), "/usr/bin/braid", program))
	check(t, os.Chmod(unit, 0o644))
	if out, err := exec.Command("systemd-analyze", "verify", "--man=no", unit).CombinedOutput(); err != nil || len(out) > 0 {
		t.Errorf("%v\n%s", err, out)
	}
	check(t, self("check ../../deploy/braid.yaml").Run())
}
