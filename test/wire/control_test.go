package wire_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"braid/internal/lab/labtest"
	"braid/scheduler"
	"braid/telemetry"
)

func (r router) status() (s telemetry.Snapshot) {
	r.t.Helper()
	check(r.t, json.Unmarshal([]byte(r.ask("status --json")), &s))
	return s
}

func TestStatusRoutesAndTrace(t *testing.T) {
	labtest.Long(t)
	labtest.Tools(t, "tshark")
	line := newLine(t, 1)
	warm(t, line)
	sh(t, line.Router, "ip route add blackhole 198.19.0.0/16")
	r := startRouter(t, line.Router, "--config", writeFile(t, "braid.yaml", "classes: [{name: web, match: {dst_port: 9000}, weight: 3}]"))
	contains(t, r.ask("routes"), "198.18.1.0/24 dev r1", "198.19.0.0/16 blackhole", "2001:db8::/64 dev r0")
	contains(t, r.ask("routes 198.18.1.2 198.18.9.9"), "198.18.1.2: 198.18.1.0/24 dev r1 lladdr ", "198.18.9.9: no route")
	if got := r.ask("routes 198.19.4.0/24 198.18.9.0/255.255.255.0"); got != "198.19.0.0/16 blackhole\n198.18.9.0/24: no route\n" {
		t.Errorf("the routes of two prefixes: %q", got)
	}
	contains(t, r.ask("routes 198.18.0.0/23"), "198.18.0.0/24 dev r0", "198.18.1.0/24 dev r1")

	file := filepath.Join(t.TempDir(), "web.pcapng")
	background(t, line.Left, "ping", "-q", "-i0.05", "-w300", "198.19.0.1")
	ctx, stop := context.WithCancel(t.Context())
	var sending sync.WaitGroup
	sending.Go(func() { _, _ = bearable(stream(line, 5*time.Minute)).Run(ctx) }) // the traces show that it ran
	contains(t, r.ask("trace -n 5 --timeout 30s --protocol udp --dst-port 9000 -w "+file), "> 198.18.1.2:9000 udp", "sent on r1", "class web, worker ", "queue ")
	if lost := r.ask("trace -n 2 --timeout 30s --lost --protocol icmp"); strings.Count(lost, "198.19.0.1 icmpv4 98 bytes, dropped: blackhole") != 2 {
		t.Error(lost)
	}
	stop()
	sending.Wait()
	if frames := sh(t, line.Left, "tshark -r "+file+" -T fields -e frame.interface_name -e udp.dstport"); strings.Count(frames, "r0\t9000\n") != 5 {
		t.Error(frames)
	}
	contains(t, r.ask("status"), "scheduler auto", "native", "copy", "dispatcher", "web", "dropped: blackhole")
}

func TestTraceHidesWhatATunnelProtects(t *testing.T) {
	s := newSites(t)
	startRouter(t, s.Router, "--config", tunnelConfig(t, 0, "198.18.2."))
	b := startRouter(t, s.b, "--config", tunnelConfig(t, 1, "198.18.2."))
	background(t, s.Left, "ping", "-i0.05", "-w300", "-p", fmt.Sprintf("%x", "confidential"), "198.18.1.2")
	for flags, want := range map[string]bool{"": false, "--sent": false, "--sent --cleartext": true} {
		file := filepath.Join(t.TempDir(), "trace.pcapng")
		// Each port in turn gives the two directions.
		var written string
		for port, stage := range map[string]string{"r0": "decrypt", "r1": "encrypt"} {
			contains(t, b.ask("trace -n 3 --timeout 30s --port "+port+" -w "+file+" "+flags), stage)
			written += readFile(t, file)
		}
		if strings.Contains(written, "confidential") != want {
			t.Errorf("with %q, cleartext in the file: %v", flags, !want)
		}
	}
}

func TestReloadsLoseAndReorderNothing(t *testing.T) {
	line := newLine(t, 1)
	warm(t, line)
	const speeds = "worker_speeds: [1, 0.5, 2]\n"
	config := writeFile(t, "braid.yaml", speeds)
	r := startRouter(t, line.Router, "--config", config)
	var reloads float64
	s := stream(line, 3*time.Second)
	s.Flows, s.Rate = 16, 5000
	result := during(t, s, func() {
		for start := time.Now(); time.Since(start) < s.Duration; {
			for i, name := range scheduler.Names() {
				text := fmt.Sprintf("%sscheduler: %s\nports: [r0, {name: r1, rate: %dMbit}]\nemulate: 30us\n", speeds, name, 100+i)
				if i%2 == 1 {
					text = fmt.Sprintf("%sscheduler: %s\norder: strict\nclasses: [{name: c%d, match: {dst_port: 9000}, emulate: 60us}]", speeds, name, i)
				}
				check(t, os.WriteFile(config, []byte(text), 0o600))
				contains(t, r.ask("reload"), "scheduler "+name+",")
				reloads++
			}
		}
	})
	t.Logf("%v reloads during %d packets", reloads, result.Sent)
	intact(t, result)
	if m := r.settle(); m.sum("braid_reloads_total", "ok") != reloads || m.sum("braid_tx_packets_total") < float64(result.Sent) {
		t.Error("a reload is not counted, or packets went round braid:\n" + r.ask("status"))
	}
}

func TestBadReloadsAndRequestsDoNoHarm(t *testing.T) {
	line := newLine(t, 1)
	warm(t, line)
	config := writeFile(t, "braid.yaml", "scheduler: porr")
	r := startRouter(t, line.Router, "--config", config)
	if info, err := os.Stat(r.socket); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the socket is open to others: %v, %v", info, err)
	}
	check(t, os.Chmod(filepath.Dir(r.socket), 0o755))
	contains(t, refused(t, line.Left, 1, asNobody(t, "status --control "+r.socket)), r.socket, "sudo")
	intact(t, during(t, stream(line, time.Second), func() {
		for text, want := range map[string]string{
			"scheduler: por": `braid.yaml:1: `, "{{": "braid.yaml", "workers: 7\nlisten: 127.0.0.1:1": "a change of listen, workers needs a restart",
		} {
			check(t, os.WriteFile(config, []byte(text), 0o600))
			contains(t, refused(t, line.Left, 2, self("reload --control "+r.socket)), want, "the old config keeps running")
		}
		post := func(path, body string) string {
			return fmt.Sprintf("POST /%s HTTP/1.0\r\nContent-Length: %d\r\n\r\n%s", path, len(body), body)
		}
		for _, request := range []string{
			"\x00\xff garbled\r\n\r\n", post("nothing", ""), post("routes", `["x"]`), post("trace", `{"match": [{"dst": "x"}]}`),
			post("routes", "["+strings.Repeat(`"198.18.0.1",`, 200_000)), "POST /" + strings.Repeat("x", 100_000),
		} {
			conn, err := net.Dial("unix", r.socket)
			check(t, err)
			go func() { _, _ = io.WriteString(conn, request) }() // the router may hang up first
			answer := make([]byte, len("HTTP/1.0 4"))
			if _, err := io.ReadFull(conn, answer); err != nil || answer[len(answer)-1] != '4' {
				t.Errorf("%.30q: %q, %v", request, answer, err)
			}
			check(t, conn.Close())
		}
	}))
	contains(t, r.ask("status"), "scheduler porr")
	check(t, os.WriteFile(config, []byte("scheduler: hrw"), 0o600))
	check(t, r.Cmd.Process.Signal(syscall.SIGHUP))
	awaitLog(t, r, "msg=reloaded scheduler=hrw")
	r.stop()
	for _, command := range []string{"status", "routes", "trace", "reload", "top"} {
		contains(t, refused(t, line.Left, 1, self(command+" --control "+r.socket)), "no router", r.socket)
	}
}

func TestReloadChangesTheKeys(t *testing.T) {
	fast(t)
	s := newSites(t)
	configs := [2]string{tunnelConfig(t, 0, "198.18.2."), tunnelConfig(t, 1, "198.18.2.")}
	routers := [2]router{startRouter(t, s.Router, "--config", configs[0]), startRouter(t, s.b, "--config", configs[1])}
	warm(t, s.Line)
	reload := func(site int, edit func(string) string) {
		text, err := os.ReadFile(configs[site])
		check(t, err)
		check(t, os.WriteFile(configs[site], []byte(edit(string(text))), 0o600))
		routers[site].ask("reload")
	}
	key := writeFile(t, "new", strings.Repeat("e7", 36))
	next := func(site int, direction string) string {
		return fmt.Sprintf(`  - {name: next, local: 198.18.2.%d, remote: 198.18.2.%d, local_networks: 198.18.%d.0/24, remote_networks: 198.18.%d.0/24, %s: {spi: 0x200, key_file: %s}}`+"\n",
			site+1, 2-site, site, 1-site, direction, key)
	}
	// The receiver learns the new SA beside the old, and then the sender prefers it.
	// To the receiver they are two flows, so one can overtake the other.
	result := during(t, stream(s.Line, 2500*time.Millisecond), func() {
		time.Sleep(300 * time.Millisecond)
		reload(1, func(text string) string { return text + next(1, "in") })
		reload(0, func(text string) string { return strings.Replace(text, "tunnels:\n", "tunnels:\n"+next(0, "out"), 1) })
	})
	if result.Received != result.Sent || result.Duplicated != 0 {
		t.Errorf("%+v", result)
	}
	if n := routers[1].settle().sum("braid_class_tx_packets_total", "next"); n == 0 {
		t.Error("no packet used the new SA")
	}
}

func TestDoctor(t *testing.T) {
	line := newLine(t, 1)
	p, err := line.Router.Run(self("doctor --port r0 --port r1"))
	check(t, err)
	check(t, p.Wait(time.Minute))
	contains(t, p.Output(), "kernel", "privileges", "locked memory", "r1: offloads", "CPU isolation")

	sh(t, line.Router, "ip link set r1 mtu 16000; ip rule add from 198.18.0.0/24 table 7; echo 0 >/proc/sys/net/ipv4/ip_forward")
	p, err = line.Router.Run(self("doctor --port r0 --port r1"))
	if check(t, err); p.Wait(time.Minute) == nil {
		t.Error("doctor passed a host that braid refuses")
	}
	contains(t, p.Output(), "MTU 16000 is above", "carried: braid follows all", "net.ipv4.ip_forward=1")
}

func TestTopFitsASmallTerminal(t *testing.T) {
	fast(t)
	labtest.Tools(t, "tmux")
	line := newLine(t, 1)
	r := startRouter(t, line.Router, "--workers", "4", "--emulate", "50us", "--config", writeFile(t, "braid.yaml", "classes: [{name: web, match: {dst_port: 9000}}]"))
	program, err := os.Executable()
	check(t, err)
	tmux := func(args ...string) (string, error) {
		out, err := exec.Command("tmux", append([]string{"-u", "-f", "/dev/null", "-S", r.socket + ".tmux"}, args...)...).CombinedOutput()
		return string(out), err
	}
	_, err = tmux("new-session", "-d", "-x80", "-y24", program+" top --control "+r.socket)
	check(t, err)
	t.Cleanup(func() { _, _ = tmux("kill-server") })
	var screen string
	during(t, stream(line, 2500*time.Millisecond), func() {
		time.Sleep(2300 * time.Millisecond)
		screen, err = tmux("capture-pane", "-p", "-J")
	})
	check(t, err)
	t.Log("\n" + screen)
	contains(t, screen, "auto", "r0", "r1", "worker 3", "web", "delay", "kpps")
	for _, row := range strings.Split(screen, "\n") {
		if len([]rune(row)) > 80 {
			t.Errorf("this row wraps: %s", row)
		}
	}
	_, err = tmux("send-keys", "q")
	check(t, err)
	labtest.Eventually(t, 5*time.Second, func() error {
		if _, err := tmux("has-session"); err == nil {
			return fmt.Errorf("q did not end braid top")
		}
		return nil
	})
}
