package wire_test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"
)

// hubConfig is site 0's config with further tunnels and rules. Each rule has a class
// of its own, and they forward and drop by turns. The last drops port 9001.
func hubConfig(t testing.TB, tunnels, rules int) string {
	path := tunnelConfig(t, 0, "198.18.2.")
	head, inUse, _ := strings.Cut(readFile(t, path), "tunnels:\n")
	var text strings.Builder
	text.WriteString(head + "tunnels:\n")
	for i := range tunnels - 1 {
		for d, direction := range []string{"out", "in"} {
			check(t, os.WriteFile(filepath.Join(filepath.Dir(path), fmt.Sprint(direction, i)), fmt.Appendf(nil, "ab%02x%068x", d, i), 0o600))
		}
		fmt.Fprintf(&text, "  - {name: s%d, local: 198.18.2.1, remote: 198.19.%d.%d, local_networks: 198.18.0.0/24, remote_networks: 198.19.%d.%d/29,\n"+
			"     out: {spi: 256, key_file: out%[1]d}, in: {spi: %[6]d, key_file: in%[1]d}}\n", i, 128+i/256, i%256, i/32, i%32*8, 4096+i)
	}
	text.WriteString(inUse + "classes:\n")
	for i := range rules - 1 {
		fmt.Fprintf(&text, "  - {name: r%d, action: %s, match: {protocol: tcp, src: 198.18.%d.%d, dst_port: %d}}\n", i, []string{"drop", "forward"}[i%2], 64+i/256, i%256, 10000+i)
	}
	text.WriteString("  - {name: last-rule, action: drop, match: {protocol: udp, dst_port: 9001}}\n")
	check(t, os.WriteFile(path, []byte(text.String()), 0o600))
	return path
}

func TestAHubLoadsAndReloadsWithoutLoss(t *testing.T) {
	fast(t)
	s, config := newSites(t), hubConfig(t, 4096, 10_000)
	start := time.Now()
	hub := startRouter(t, s.Router, "--config", config)
	t.Logf("ready after %v", time.Since(start))
	startRouter(t, s.b, "--config", tunnelConfig(t, 1, "198.18.2."))
	warm(t, s.Line)
	result := during(t, stream(s.Line, 4*time.Second), func() {
		// With one tunnel less before it, the tunnel in use gets another subclass.
		text := readFile(t, config)
		without := regexp.MustCompile(`  - \{name: s0,.*\n.*\n`).ReplaceAllString(text, "")
		for _, text := range []string{without, text} {
			check(t, os.WriteFile(config, []byte(text), 0o600))
			start := time.Now()
			contains(t, hub.ask("reload"), "reloaded")
			t.Logf("reloaded in %v", time.Since(start))
		}
	})
	intact(t, result)
	sh(t, s.Left, "bash -c 'echo >/dev/udp/198.18.1.2/9001; echo >/dev/udp/198.19.0.81/9'")
	start = time.Now()
	m := hub.settle()
	t.Logf("scraped in %v; %.0f MB resident", time.Since(start), m["process_resident_memory_bytes"]/1e6)
	for series, least := range map[string]float64{
		`braid_class_tx_packets_total{class="other-out"}`: float64(result.Sent), `braid_class_tx_packets_total{class="other-in"}`: 2,
		`braid_class_tx_packets_total{class="s10-out"}`: 1, `braid_class_dropped_packets_total{class="last-rule"}`: 1,
	} {
		if m[series] < least || m[series] > least+10 {
			t.Errorf("%s is %v, want %v", series, m[series], least)
		}
	}
}

// The receiver's Linux counts the marks, so they have come out of the tunnel too.
func TestAPacedPortMarksTCPThatUsesECN(t *testing.T) {
	fast(t)
	for _, encrypted := range []bool{false, true} {
		s, configs := newSites(t), [2]string{writeFile(t, "a.yaml", "order: flow\n"), writeFile(t, "b.yaml", "order: flow\n")}
		if encrypted {
			configs = [2]string{tunnelConfig(t, 0, "198.18.2."), tunnelConfig(t, 1, "198.18.2.")}
		}
		sh(t, s.b, "ip route replace default via 198.18.2.1")
		sh(t, s.Left, "sysctl -w net.ipv4.tcp_ecn=1")
		a := startRouter(t, s.Router, "--config", writeFile(t, "braid.yaml", readFile(t, configs[0])+"ports: [r0, {name: r1, rate: 50Mbit}]\n"))
		startRouter(t, s.b, "--config", configs[1])
		warm(t, s.Line)
		iperf(t, s.Left, s.Right, "198.18.1.2", "-t2", "-C", "reno")
		seen, err := strconv.ParseFloat(strings.Fields(sh(t, s.Right, "nstat -asz IpExtInCEPkts"))[2], 64)
		check(t, err)
		m := a.settle()
		marked, dropped := m.sum("braid_ecn_marked_packets_total"), m.sum("braid_dropped_packets_total", "codel")
		if t.Logf("encrypted %v: %v marked, %v seen, %v dropped by CoDel", encrypted, marked, seen, dropped); seen == 0 || seen > marked || dropped > marked {
			t.Error("the marks did not arrive, or did not take the place of drops")
		}
	}
}
