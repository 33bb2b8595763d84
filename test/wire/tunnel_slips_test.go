package wire_test

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/gopacket/layers"

	"braid/internal/lab"
	"braid/internal/lab/frames"
	"braid/internal/lab/labtest"
)

func (r router) awaitLog(text string) {
	r.t.Helper()
	labtest.Eventually(r.t, 10*time.Second, func() error {
		if !strings.Contains(r.Output(), text) {
			return fmt.Errorf("the log lacks %q", text)
		}
		return nil
	})
}

func TestAStartWithoutProtectionLeavesTheGuard(t *testing.T) {
	s := newSites(t)
	_ = startRouter(t, s.Router, "--config", tunnelConfig(t, 0, "198.18.2.")).Stop(syscall.SIGKILL)
	for _, flags := range []string{"", "--config " + writeFile(t, "empty.yaml", "")} {
		contains(t, refused(t, s.Router, 1, self("run --port r0 --port r1 "+flags)), "braid detach --port r0 --port r1", "in the clear")
	}
	if _, err := try(s.Left, "ping -c1 -W0.3 198.18.1.2"); err == nil || kernelForwarded(t, s.Router) > 0 {
		t.Error("the guard is gone")
	}
	program := fmt.Sprintf("/proc/%d/exe", os.Getpid())
	contains(t, sh(t, s.Router, program+" doctor --port r0 --port r1 || true"), "braid detach", "in the clear")
	sh(t, s.Router, program+" detach --port r0 --port r1")
	startRouter(t, s.Router)
	sh(t, s.Left, "ping -c1 -w5 198.18.1.2")
}

func TestAReloadNamesWhatItRemoved(t *testing.T) {
	const first, second, third = "classes:\n  - name: no-telnet\n    action: drop\n    match:\n      - {dst_port: 23}\n", "      - {dst_port: 992}\n", "  - {name: no-smb, action: drop, match: {dst_port: 445}}\n"
	s, config := newSites(t), tunnelConfig(t, 0, "198.18.2.")
	tunnel := readFile(t, config)
	check(t, os.WriteFile(config, []byte(tunnel+first+second+third), 0o600))
	r := startRouter(t, s.Router, "--config", config)
	if answer := r.ask("reload"); strings.Count(answer, "\n") != 1 {
		t.Errorf("nothing was removed, but: %s", answer)
	}
	check(t, os.WriteFile(config, []byte(tunnel+first), 0o600))
	contains(t, r.ask("reload"), "removed drop rules: no-smb\n", "changed the matches of drop rules: no-telnet\n")
	head, _, _ := strings.Cut(tunnel, "tunnels:")
	check(t, os.WriteFile(config, []byte(head), 0o600))
	contains(t, r.ask("reload"), "removed tunnels: other\n", "removed drop rules: no-telnet\n", "in the clear")
	r.awaitLog(`removed tunnels" names=other`)
	r.awaitLog(`removed drop rules" names=no-smb`)
	if tunnels := r.status().Tunnels; len(tunnels) != 0 {
		t.Errorf("status still shows %+v", tunnels)
	}
}

func TestTunnelsAreShownAndWornKeysWarnedOf(t *testing.T) {
	s := newSites(t)
	var configs [2]string
	for site := range configs {
		configs[site] = writeFile(t, "braid.yaml", strings.Replace(readFile(t, tunnelConfig(t, site, "198.18.2.")), "esn: true", "", 1))
	}
	a, b := startRouter(t, s.Router, "--config", configs[0]), startRouter(t, s.b, "--config", configs[1])
	contains(t, a.ask("status"), "never")
	sh(t, s.Left, "ping -c3 -i0.05 -W5 -s100 198.18.1.2; ping -c1 -t1 -W5 198.18.1.2 || true")
	m, got := a.settle(), a.status().Tunnels[0]
	if got.Name != "other" || got.Source != "config" || got.Peer.String() != "198.18.2.2" || got.PathMTU != 1500 || got.Out.Packets != 4 || got.Out.Errors != 1 ||
		got.In.Packets != 3 || got.In.Bytes != 3*128 || got.In.Errors != 0 || got.In.Idle == nil || got.Out.KeyNearsEnd {
		t.Errorf("%+v, out %+v, in %+v", got, got.Out, got.In)
	}
	if n := m.sum("braid_tunnel_bytes_total", `tunnel="other"`, `direction="in"`); n != 3*128 {
		t.Errorf("the metrics have %v bytes", n)
	}
	contains(t, strings.Join(strings.Fields(a.ask("status")), " "), "other 198.18.2.2 config 1500 out 4 ", "s ago")
	contains(t, a.ask("routes 198.18.1.2"), "tunnel other to 198.18.2.2 (config)")
	contains(t, a.ask("routes"), "2001:db8:1::/64 tunnel other")
	if out := a.ask("routes 198.18.2.2"); strings.Contains(out, "tunnel") {
		t.Errorf("the peer itself: %s", out)
	}
	t.Log(a.ask("status") + a.ask("routes 198.18.1.2"))

	a.stop()
	state := filepath.Join(filepath.Dir(configs[0]), "state", "esp-state.json")
	check(t, os.WriteFile(state, regexp.MustCompile(`("out-\w+","sequence":)"\d+"`).ReplaceAll([]byte(readFile(t, state)), []byte(`$1"4000000000"`)), 0o600))
	a = startRouter(t, s.Router, "--config", configs[0])
	sh(t, s.Left, "ping -c1 -w5 198.18.1.2")
	for r, direction := range map[router]string{a: "out", b: "in"} {
		r.awaitLog("nears its last sequence number")
		contains(t, r.ask("status"), "Warning: the "+direction+" key of tunnel other has used 93%")
		if used := r.metrics().sum("braid_tunnel_sequence_used_ratio", `"`+direction+`"`); used < 0.93 {
			t.Errorf("the metrics have %v", used)
		}
	}
	a.stop()
	check(t, os.Remove(state))
	startRouter(t, s.Router, "--config", configs[0]).awaitLog("has gone missing")
}

func TestTraceHidesATunnelsPayloadWhateverItsFate(t *testing.T) {
	s, config := newSites(t), tunnelConfig(t, 0, "198.18.2.")
	check(t, os.WriteFile(config, []byte(readFile(t, config)+"classes: [{name: no-telnet, match: {dst_port: 23}, action: drop}]"), 0o600))
	r, left := startRouter(t, s.Router, "--config", config), tap(t, s.Left, "a0")
	frame := func(src, dst, payload string, change func(*layers.IPv4)) []byte {
		return frames.Spec{SrcMAC: lab.MAC("a0"), DstMAC: lab.MAC("r0"), Src: src, Dst: dst, Payload: []byte(payload), V4: change}.Bytes()
	}
	const near, far, third = "198.18.0.2:1000", "198.18.1.2:1000", "198.19.0.9:1000"
	as := func(protocol layers.IPProtocol) func(*layers.IPv4) {
		return func(ip *layers.IPv4) { ip.Protocol = protocol }
	}
	// The UDP header stands in for ICMP's, and its source port for the type and the code.
	quoting := func(payload string, change func(*layers.IPv4)) []byte {
		return frame("198.19.0.9:2816", far, string(frame(far, near, payload, nil)[14:]), change)
	}
	cut := frame(far, near, "<truncated>", nil)
	binary.BigEndian.PutUint16(cut[16:], 1000)
	secrets := map[string][]byte{
		"<refused>":   frame(far, near, "<refused>", nil),
		"<refused6>":  frame("[2001:db8:1::2]:1", "[2001:db8::2]:1", "<refused6>", nil),
		"<filtered>":  frame(near, "198.18.1.2:23", "<filtered>", nil),
		"<last hop>":  frame(near, far, "<last hop>", func(ip *layers.IPv4) { ip.TTL = 1 }),
		"<nested>":    frame(near, far, "<nested>", as(layers.IPProtocolESP)),
		"<fragment>":  frame(far, near, "<fragment>", func(ip *layers.IPv4) { ip.FragOffset = 100 }),
		"<truncated>": cut,
		"<quoted>":    quoting("<quoted>", as(layers.IPProtocolICMPv4)),
		"<quote's tail>": frame(third, far, "<quote's tail>", func(ip *layers.IPv4) {
			ip.Protocol, ip.FragOffset = layers.IPProtocolICMPv4, 100
		}),
	}
	all := [][]byte{frame(third, far, "<public>", nil)}
	for _, f := range secrets {
		all = append(all, f)
	}
	done := make(chan struct{})
	defer close(done)
	go func() {
		for range 3000 {
			for _, f := range all {
				_, _ = left.file.Write(f)
			}
			select {
			case <-done:
				return
			case <-time.After(20 * time.Millisecond):
			}
		}
	}()
	for flags, shown := range map[string]bool{"": false, "--sent": false, "--cleartext": true} {
		file := filepath.Join(t.TempDir(), "trace.pcapng")
		r.ask("trace -n 50 --timeout 30s --port r0 -w " + file + " " + flags)
		written := readFile(t, file)
		for secret := range secrets {
			if strings.Contains(written, secret) != shown {
				t.Errorf("with %q, %s is in the file: %v", flags, secret, !shown)
			}
		}
		if !strings.Contains(written, "<public>") {
			t.Errorf("with %q, a payload that no tunnel protects is missing", flags)
		}
	}
}
